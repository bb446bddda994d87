package adminclient

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"

	"github.com/weirmq/weir/internal/textfile"
)

// adminTLSConfig trusts the certificates in caFile, or else the system's. It also trusts ownFile, the broker's own
// certificate, if that is known. It then verifies a name from that certificate instead of host, because a certificate is
// seldom issued for the loopback address.
func adminTLSConfig(caFile, ownFile, host string) (*tls.Config, error) {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	if caFile != "" {
		text, err := textfile.Read("CA file", caFile, 16)
		if err != nil {
			return nil, err
		}
		if !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("CA file %s has no PEM certificate", caFile)
		}
	} else if system, err := x509.SystemCertPool(); err == nil {
		config.RootCAs = system
	}
	// An error in this file is ignored, so that weir reload can still reach the broker, which will report the error.
	if text, err := textfile.Read("certificate", ownFile, 1); err == nil {
		config.RootCAs.AppendCertsFromPEM(text)
		config.ServerName = certifiedName(text, host)
	}
	return config, nil
}

// certifiedName returns a name for which the first certificate in pemText is valid. It prefers host.
func certifiedName(pemText []byte, host string) string {
	for block, rest := pem.Decode(pemText); block != nil; block, rest = pem.Decode(rest) {
		switch leaf, err := x509.ParseCertificate(block.Bytes); {
		case err != nil: // the private key may come before the certificate
			continue
		case leaf.VerifyHostname(host) == nil:
		case len(leaf.DNSNames) > 0:
			return strings.Replace(leaf.DNSNames[0], "*", "admin", 1)
		case len(leaf.IPAddresses) > 0:
			return leaf.IPAddresses[0].String()
		}
		break
	}
	return host
}
