package cli

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/weirmq/weir/internal/textfile"
)

// ClientTLS has the flags with which a command connects to a broker over TLS.
type ClientTLS struct {
	CA   string `name:"ca" aliases:"cafile" placeholder:"FILE" help:"Trust these certificates, in PEM, and not the system's. Implies TLS."`
	Cert string `placeholder:"FILE" help:"A client certificate, in PEM. Implies TLS."`
	Key  string `placeholder:"FILE" help:"Its key, if that is not in the same file."`
}

// Given reports whether the flags ask for TLS.
func (f *ClientTLS) Given() bool { return f.CA != "" || f.Cert != "" }

// Check checks that the flags go together.
func (f *ClientTLS) Check() error {
	if f.Key != "" && f.Cert == "" {
		return errors.New("--key needs --cert")
	}
	return nil
}

// Config reads the files that the flags name.
func (f *ClientTLS) Config() (*tls.Config, error) {
	config := new(tls.Config)
	if f.CA != "" {
		text, err := textfile.Read("CA file", f.CA, 16)
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("CA file %s has no certificate in PEM", f.CA)
		}
	}
	if f.Cert != "" {
		keyFile := cmp.Or(f.Key, f.Cert)
		cert, certErr := textfile.Read("certificate", f.Cert, 1)
		key, keyErr := textfile.Read("key", keyFile, 1)
		if err := cmp.Or(certErr, keyErr); err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("certificate %s with the key in %s: %w", f.Cert, keyFile, err)
		}
		// The certificate is sent even if the broker asks for one from other authorities, so that the broker can report
		// what is wrong with it.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return config, nil
}
