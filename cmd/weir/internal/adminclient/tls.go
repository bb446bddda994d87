package adminclient

import (
	"crypto/tls"
	"crypto/x509"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/tlsfiles"
)

// adminTLSConfig trusts the certificates in caFile, or else the system's. It also trusts ownFile, the broker's own
// certificate, if that is known. It then verifies a name from that certificate instead of host, because a certificate is
// seldom issued for the loopback address.
func adminTLSConfig(caFile, ownFile, host string) (*tls.Config, error) {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	if caFile != "" {
		var err error
		if config.RootCAs, err = tlsfiles.ServerAuthorities(caFile); err != nil {
			return nil, err
		}
	} else if system, err := x509.SystemCertPool(); err == nil {
		config.RootCAs = system
	}
	// An error in this file is ignored, so that weir reload can still reach the broker, which will report the error.
	if chain := tlsfiles.Certificates(ownFile); len(chain) > 0 {
		for _, c := range chain {
			config.RootCAs.AddCert(c)
		}
		config.ServerName = certifiedName(chain[0], host)
	}
	return config, nil
}

// certifiedName returns a name for which leaf is valid. It prefers host.
func certifiedName(leaf *x509.Certificate, host string) string {
	switch {
	case leaf.VerifyHostname(host) == nil:
	case len(leaf.DNSNames) > 0:
		return strings.Replace(leaf.DNSNames[0], "*", "admin", 1)
	case len(leaf.IPAddresses) > 0:
		return leaf.IPAddresses[0].String()
	}
	return host
}
