package servecmd

import (
	"crypto/tls"
	"crypto/x509"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/cmd/weir/internal/heaptrim"
	"github.com/weirmq/weir/cmd/weir/internal/tlsfiles"
	"github.com/weirmq/weir/internal/tlscompat"
)

// certificates is one listener's TLS configuration. A handshake uses the configuration that is current when it begins, so
// a reload disturbs no connection.
type certificates struct {
	settings config.TLSSettings
	current  atomic.Pointer[tls.Config]
}

// load reads the files and makes them the current configuration. It changes nothing if it fails.
func (c *certificates) load(s config.TLSSettings) (warnings []string, err error) {
	config, warnings, err := tlsfiles.Load(tlsfiles.Files{Cert: s.Cert, Key: s.Key, ClientCA: s.ClientCA, CRL: s.CRL}, time.Now())
	if err != nil {
		return nil, err
	}
	if s.MinVersion == "1.3" {
		config.MinVersion = tls.VersionTLS13
	}
	if s.Ciphers == "legacy" {
		config.CipherSuites = tlscompat.AllSuites()
		if config.Certificates[0].Leaf.PublicKeyAlgorithm != x509.RSA {
			warnings = append(warnings, "most devices that need tls_ciphers=legacy also need an RSA key, and the certificate in "+
				s.Cert+" has another kind")
		}
	}
	if s.ClientCA != "" && !s.RequiresClientCert() {
		config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	c.settings = s
	c.current.Store(config)
	return warnings, nil
}

// trimmer counts the handshakes of all listeners, since they share the heap.
var trimmer = heaptrim.New()

func (c *certificates) config() *tls.Config {
	config := c.current.Load().Clone()
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		trimmer.CountHandshake()
		return c.current.Load(), nil
	}
	return config
}
