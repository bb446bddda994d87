package cli

import (
	"crypto/tls"
	"errors"

	"github.com/weirmq/weir/cmd/weir/internal/tlsfiles"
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
		var err error
		if config.RootCAs, err = tlsfiles.ServerAuthorities(f.CA); err != nil {
			return nil, err
		}
	}
	if f.Cert != "" {
		if err := tlsfiles.SetClientCertificate(config, f.Cert, f.Key, "--key"); err != nil {
			return nil, err
		}
	}
	return config, nil
}
