// Package tlsfiles reads certificates, keys and revocation lists from PEM or DER files, and tolerates the encodings and
// white space that editors add. Every error names the file, and none quotes its content.
package tlsfiles

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"time"
)

// Files are the paths of a server's TLS files. Only Cert is required.
type Files struct {
	// Cert has the certificate, then its intermediates. Key is empty if the private key is in Cert too.
	Cert, Key string
	// ClientCA has the authorities of clients' certificates, and CRL their revocation lists.
	ClientCA, CRL string
}

// Load reads the files. The configuration requires a client certificate if there is a ClientCA. The warnings are for a
// certificate that clients will refuse, for an authority that cannot be used, and for an overdue revocation list.
func Load(f Files, now time.Time) (config *tls.Config, warnings []string, err error) {
	pair, err := KeyPair(f.Cert, f.Key, "--tls-key")
	if err != nil {
		return nil, nil, err
	}
	switch leaf := pair.Leaf; {
	case now.After(leaf.NotAfter):
		warnings = append(warnings, fmt.Sprintf("the certificate in %s expired at %s", f.Cert, leaf.NotAfter.Format(time.RFC3339)))
	case now.Before(leaf.NotBefore):
		warnings = append(warnings, fmt.Sprintf("the certificate in %s is not valid before %s", f.Cert,
			leaf.NotBefore.Format(time.RFC3339)))
	}
	if key := describeWeakKey(pair.Leaf); key != "" {
		warnings = append(warnings, fmt.Sprintf("every handshake will fail, because the certificate in %s has %s", f.Cert, key))
	}
	config = &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if f.ClientCA == "" {
		return config, warnings, nil
	}
	listed, err := readCertificates("client CA file", f.ClientCA)
	if err != nil {
		return nil, nil, err
	}
	cas, err := selectAuthorities("client CA file", f.ClientCA, listed, clientAuth)
	if err != nil {
		return nil, nil, err
	}
	warnings = append(warnings, cas.warnings()...)
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, cas.pool()
	// The rejected authorities are in the pool too, so that check refuses their clients and names the reason. Unlike
	// VerifyPeerCertificate, VerifyConnection runs for a resumed session too.
	for _, ca := range cas.rejected {
		config.ClientCAs.AddCert(ca)
		config.VerifyConnection = cas.check
	}
	if f.CRL == "" {
		return config, warnings, nil
	}
	list, err := readRevocations(f, listed)
	if err != nil {
		return nil, nil, err
	}
	if !list.due.IsZero() && now.After(list.due) {
		warnings = append(warnings, fmt.Sprintf("a list in %s was due for renewal at %s, and still applies", f.CRL,
			list.due.Format(time.RFC3339)))
	}
	config.VerifyConnection = func(s tls.ConnectionState) error { return cmp.Or(cas.check(s), list.check(s)) }
	return config, warnings, nil
}
