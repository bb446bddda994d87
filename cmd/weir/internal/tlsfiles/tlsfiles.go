// Package tlsfiles makes a server's TLS configuration from PEM or DER files, and tolerates the encodings and white space
// that editors add. Every error names the file, and none quotes its content.
package tlsfiles

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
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
// certificate outside its validity period, and for an overdue revocation list.
func Load(f Files, now time.Time) (config *tls.Config, warnings []string, err error) {
	pair, err := loadPair(f)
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
	config = &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if f.ClientCA == "" {
		return config, warnings, nil
	}
	authorities, err := readCertificates("client CA file", f.ClientCA)
	if err != nil {
		return nil, nil, err
	}
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, poolOf(authorities)
	if f.CRL == "" {
		return config, warnings, nil
	}
	list, err := readRevocations(f, authorities)
	if err != nil {
		return nil, nil, err
	}
	if !list.due.IsZero() && now.After(list.due) {
		warnings = append(warnings, fmt.Sprintf("a list in %s was due for renewal at %s, and still applies", f.CRL,
			list.due.Format(time.RFC3339)))
	}
	config.VerifyConnection = list.check // unlike VerifyPeerCertificate, this runs for a resumed session too
	return config, warnings, nil
}

// Authorities reads a file of certificates to trust.
func Authorities(path string) (*x509.CertPool, error) {
	authorities, err := readCertificates("CA file", path)
	return poolOf(authorities), err
}

func poolOf(authorities []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, ca := range authorities {
		pool.AddCert(ca)
	}
	return pool
}

func loadPair(f Files) (tls.Certificate, error) {
	chain, err := readCertificates("certificate file", f.Cert)
	if err != nil {
		return tls.Certificate{}, err
	}
	keyFile := f.Key
	if keyFile == "" {
		keyFile = f.Cert
	}
	blocks, err := readBlocks("key file", keyFile, "PRIVATE KEY")
	if err != nil {
		return tls.Certificate{}, err
	}
	i := slices.IndexFunc(blocks, func(b *pem.Block) bool { return strings.HasSuffix(b.Type, "PRIVATE KEY") })
	switch {
	case i < 0 && f.Key == "":
		return tls.Certificate{}, fmt.Errorf("certificate file %s has no private key; name the key's file with --tls-key", f.Cert)
	case i < 0:
		return tls.Certificate{}, fmt.Errorf("key file %s has no private key, but %s", keyFile, describe(blocks))
	case blocks[i].Type == "ENCRYPTED PRIVATE KEY" || blocks[i].Headers["DEK-Info"] != "":
		return tls.Certificate{}, fmt.Errorf("key file %s is encrypted; remove its passphrase with: openssl pkey -in KEY -out PLAIN", keyFile)
	}
	var chainPEM []byte
	for _, c := range chain {
		chainPEM = append(chainPEM, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})...)
	}
	pair, err := tls.X509KeyPair(chainPEM, pem.EncodeToMemory(blocks[i]))
	if err != nil {
		return pair, fmt.Errorf("key file %s does not go with the first certificate in %s: %s", keyFile, f.Cert,
			strings.TrimPrefix(err.Error(), "tls: "))
	}
	pair.Leaf = chain[0]
	return pair, nil
}

func readCertificates(what, path string) (list []*x509.Certificate, err error) {
	blocks, err := readBlocks(what, path, "CERTIFICATE")
	if err != nil {
		return nil, err
	}
	for _, b := range blocks {
		if b.Type != "CERTIFICATE" {
			continue
		}
		c, err := x509.ParseCertificate(b.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s %s: certificate %d cannot be read: %w", what, path, len(list)+1, err)
		}
		list = append(list, c)
	}
	if len(list) == 0 {
		return nil, fmt.Errorf("%s %s has no certificate, but %s", what, path, describe(blocks))
	}
	return list, nil
}
