package tlsfiles

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
)

// purpose is what an authority is trusted for.
type purpose struct {
	name string
	id   asn1.ObjectIdentifier
}

var (
	serverAuth = purpose{"serverAuth", asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 1}}
	clientAuth = purpose{"clientAuth", asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 2}}
	anyPurpose = asn1.ObjectIdentifier{2, 5, 29, 37, 0}
)

// rejects applies OpenSSL's rule: a purpose is rejected if it is in the reject list, or if there is a trust list without it.
func (s trustSettings) rejects(p purpose) bool {
	covers := func(id asn1.ObjectIdentifier) bool { return id.Equal(p.id) || id.Equal(anyPurpose) }
	return slices.ContainsFunc(s.Reject, covers) || s.Trust != nil && !slices.ContainsFunc(s.Trust, covers)
}

// ServerAuthorities reads the authorities that a command trusts for a broker's certificate. It skips certificates that
// cannot be read, because the file may be a system's whole bundle.
func ServerAuthorities(path string) (*x509.CertPool, error) {
	list, err := readCertificates("CA file", path)
	if none, ok := errors.AsType[*noCertificateError](err); ok {
		return nil, fmt.Errorf("CA file %s has no PEM certificate, but %s", path, none.instead)
	}
	if len(list) == 0 {
		return nil, err
	}
	return poolFor(path, list, serverAuth)
}

// ClusterAuthorities reads the authorities of a cluster's servers. If mutual is set, they also verify the nodes that
// connect to this node.
func ClusterAuthorities(path string, mutual bool) (*x509.CertPool, error) {
	list, err := readCertificates("CA file", path)
	switch {
	case err != nil:
		return nil, err
	case mutual:
		return poolFor(path, list, serverAuth, clientAuth)
	}
	return poolFor(path, list, serverAuth)
}

func poolFor(path string, list []certificate, purposes ...purpose) (*x509.CertPool, error) {
	a, err := selectAuthorities("CA file", path, list, purposes...)
	if err != nil {
		return nil, err
	}
	return a.pool(), nil
}

// authorities are the certificates of a CA file, divided by their trust settings.
type authorities struct {
	path              string
	trusted, rejected []*x509.Certificate
	// rejectedFor names a purpose for which a certificate is rejected.
	rejectedFor string
}

// selectAuthorities rejects each certificate that is not trusted for all the purposes. It fails if no certificate is left.
func selectAuthorities(what, path string, list []certificate, purposes ...purpose) (*authorities, error) {
	a := &authorities{path: path}
	for _, c := range list {
		if i := slices.IndexFunc(purposes, c.settings.rejects); i >= 0 {
			a.rejected, a.rejectedFor = append(a.rejected, c.Certificate), purposes[i].name
		}
	}
	for _, c := range list {
		if !a.isRejected(c.Certificate) { // a rejection also overrides another copy of the certificate
			a.trusted = append(a.trusted, c.Certificate)
		}
	}
	if len(a.trusted) == 0 {
		return nil, fmt.Errorf("%s %s: the trust settings of its certificates reject %s; to remove them, use: "+
			"openssl x509 -clrtrust -clrreject", what, path, a.rejectedFor)
	}
	return a, nil
}

// isRejected compares names and keys, so that it also finds a rejected authority under a certificate from another issuer.
func (a *authorities) isRejected(c *x509.Certificate) bool {
	return slices.ContainsFunc(a.rejected, func(r *x509.Certificate) bool {
		return bytes.Equal(r.RawSubject, c.RawSubject) && bytes.Equal(r.RawSubjectPublicKeyInfo, c.RawSubjectPublicKeyInfo)
	})
}

// pool returns the trusted certificates. A chain that reaches one of them through a rejected certificate does not verify.
func (a *authorities) pool() *x509.CertPool {
	pool := x509.NewCertPool()
	for _, ca := range a.trusted {
		pool.AddCertWithConstraint(ca, a.checkChain)
	}
	return pool
}

func (a *authorities) checkChain(chain []*x509.Certificate) error {
	if i := slices.IndexFunc(chain, a.isRejected); i >= 0 {
		return fmt.Errorf("the trust settings in %s reject the certificate of %.100q for %s", a.path, chain[i].Subject, a.rejectedFor)
	}
	return nil
}

// check refuses a session unless one of its chains has no rejected certificate.
func (a *authorities) check(state tls.ConnectionState) (err error) {
	for _, chain := range state.VerifiedChains {
		if err = a.checkChain(chain); err == nil {
			break
		}
	}
	return err
}

// warnings names the authorities whose clients will be refused.
func (a *authorities) warnings() (list []string) {
	if len(a.rejected) > 0 {
		list = append(list, fmt.Sprintf("the trust settings in %s reject %s for %d of its certificates, such as %.100q",
			a.path, a.rejectedFor, len(a.rejected), a.rejected[0].Subject))
	}
	for _, ca := range a.trusted {
		if key := describeUnsupportedKey(ca); key != "" {
			list = append(list, fmt.Sprintf("the authority %.100q in %s has %s", ca.Subject, a.path, key))
		}
	}
	return list
}
