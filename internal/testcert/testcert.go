// Package testcert makes certificate authorities, certificates and revocation lists for tests.
// Its keys are ECDSA P-256, which are quick to make and which every client accepts, except for that of RSAServer.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Cert is a certificate with its key.
type Cert struct {
	*x509.Certificate
	Key *ecdsa.PrivateKey

	t     testing.TB
	chain [][]byte // the certificate and its intermediates; empty for a root
}

// CA is a certificate authority.
type CA struct{ *Cert }

// Option changes a certificate before it is signed.
type Option func(*x509.Certificate)

// Expired makes a certificate that expired an hour ago.
func Expired(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Hour) }

// NewCA makes a root authority.
func NewCA(t testing.TB, name string, options ...Option) *CA {
	return &CA{issue(t, nil, authority(name), options)}
}

// Intermediate makes an authority below ca.
func (ca *CA) Intermediate(name string, options ...Option) *CA {
	return &CA{issue(ca.t, ca.Cert, authority(name), options)}
}

// Server makes a certificate for localhost, 127.0.0.1 and ::1.
func (ca *CA) Server(options ...Option) *Cert {
	c := leaf("localhost", x509.ExtKeyUsageServerAuth)
	c.DNSNames, c.IPAddresses = []string{"localhost"}, []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback}
	return issue(ca.t, ca.Cert, c, options)
}

// Client makes a client's certificate with a common name.
func (ca *CA) Client(name string, options ...Option) *Cert {
	return issue(ca.t, ca.Cert, leaf(name, x509.ExtKeyUsageClientAuth), options)
}

// Pool returns a pool that holds only ca.
func (ca *CA) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(ca.Certificate)
	return pool
}

// ClientConfig returns a client's configuration that trusts ca and expects the name localhost. If
// cert is not nil, the client presents it, whichever authorities the server asks for.
func (ca *CA) ClientConfig(cert *Cert) *tls.Config {
	config := &tls.Config{RootCAs: ca.Pool(), ServerName: "localhost"}
	if cert != nil {
		pair := cert.TLS()
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return config
}

// CRL returns a revocation list, as PEM, that is valid for a day.
func (ca *CA) CRL(revoked ...*Cert) []byte {
	return ca.CRLUntil(time.Now().Add(24*time.Hour), revoked...)
}

// CRLUntil is like CRL, but takes the time of the next update.
func (ca *CA) CRLUntil(next time.Time, revoked ...*Cert) []byte {
	list := &x509.RevocationList{Number: big.NewInt(time.Now().UnixNano()), ThisUpdate: next.Add(-48 * time.Hour), NextUpdate: next}
	for _, c := range revoked {
		entry := x509.RevocationListEntry{SerialNumber: c.SerialNumber, RevocationTime: list.ThisUpdate}
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, entry)
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, ca.Certificate, ca.Key)
	must(ca.t, err)
	return encode("X509 CRL", der)
}

// TLS returns the certificate, its intermediates and its key.
func (c *Cert) TLS() tls.Certificate {
	return tls.Certificate{Certificate: c.presented(), PrivateKey: c.Key, Leaf: c.Certificate}
}

// PEM returns the certificate and its intermediates.
func (c *Cert) PEM() (text []byte) {
	for _, der := range c.presented() {
		text = append(text, encode("CERTIFICATE", der)...)
	}
	return text
}

// KeyPEM returns the key, as PKCS #8.
func (c *Cert) KeyPEM() []byte {
	der, err := x509.MarshalPKCS8PrivateKey(c.Key)
	must(c.t, err)
	return encode("PRIVATE KEY", der)
}

// File writes PEM to a new file, and returns its path.
func (c *Cert) File() string { return File(c.t, "cert.pem", c.PEM()) }

// KeyFile writes KeyPEM to a new file, and returns its path.
func (c *Cert) KeyFile() string { return File(c.t, "key.pem", c.KeyPEM()) }

// File writes a file in a new folder, which is removed when the test ends, and returns the file's path.
func File(t testing.TB, name string, content []byte) string {
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

func (c *Cert) presented() [][]byte {
	if len(c.chain) == 0 {
		return [][]byte{c.Raw}
	}
	return c.chain
}

func authority(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
}

func leaf(name string, usage x509.ExtKeyUsage) *x509.Certificate {
	return &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{usage},
	}
}

// issue signs template with the issuer's key or, without an issuer, with its own.
func issue(t testing.TB, issuer *Cert, template *x509.Certificate, options []Option) *Cert {
	template.NotBefore, template.NotAfter = time.Now().Add(-24*time.Hour), time.Now().AddDate(1, 0, 0)
	for _, option := range options {
		option(template)
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	parent, signer := template, key
	if issuer != nil {
		parent, signer = issuer.Certificate, issuer.Key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, &key.PublicKey, signer)
	must(t, err)
	c := &Cert{Key: key, t: t}
	c.Certificate, err = x509.ParseCertificate(der)
	must(t, err)
	if issuer != nil {
		c.chain = append([][]byte{der}, issuer.chain...)
	}
	return c
}

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
