package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/tlsfiles"
)

type tlsSettings struct {
	Cert               string        `env:"WEIR_TLS_CERT" name:"tls-cert" placeholder:"FILE" help:"The certificate for tls:// and wss://, then its intermediates."`
	Key                string        `env:"WEIR_TLS_KEY" name:"tls-key" placeholder:"FILE" help:"Its private key, unless that is in the same file."`
	ClientCA           string        `env:"WEIR_TLS_CLIENT_CA" name:"tls-client-ca" placeholder:"FILE" help:"Ask clients for a certificate from these authorities."`
	ClientAuth         clientAuth    `env:"WEIR_TLS_CLIENT_AUTH" name:"tls-client-auth" default:"require" help:"With such authorities: require a certificate, or make it optional."`
	CRL                string        `env:"WEIR_TLS_CRL" name:"tls-crl" placeholder:"FILE" help:"Their revocation lists."`
	Identity           identityField `env:"WEIR_TLS_IDENTITY" name:"tls-identity" default:"cn" help:"What in a client's certificate is its identity: cn, subject, dns, uri or email."`
	IdentityAsUsername bool          `env:"WEIR_TLS_IDENTITY_AS_USERNAME" name:"tls-identity-as-username" help:"Make that its user name, with no password needed."`
	MinVersion         tlsVersion    `env:"WEIR_TLS_MIN_VERSION" name:"tls-min-version" default:"1.2" help:"1.2 or 1.3."`
}

type (
	clientAuth    string
	identityField string
	tlsVersion    string
)

func (a *clientAuth) UnmarshalText(text []byte) error { return choose(a, text, "require", "optional") }
func (v *tlsVersion) UnmarshalText(text []byte) error { return choose(v, text, "1.2", "1.3") }
func (f *identityField) UnmarshalText(text []byte) error {
	return choose(f, text, "cn", "subject", "dns", "uri", "email")
}

// extract returns the identity in a certificate: of several names, the first.
func (f identityField) extract(c *x509.Certificate) string {
	switch {
	case f == "cn":
		return c.Subject.CommonName
	case f == "subject":
		return c.Subject.String()
	case f == "dns" && len(c.DNSNames) > 0:
		return c.DNSNames[0]
	case f == "uri" && len(c.URIs) > 0:
		return c.URIs[0].String()
	case f == "email" && len(c.EmailAddresses) > 0:
		return c.EmailAddresses[0]
	}
	return ""
}

func (s *tlsSettings) check(from sources) error {
	switch {
	case s.Cert == "":
		return errors.New("TLS needs --tls-cert and --tls-key")
	case s.ClientCA == "" && s.CRL != "":
		return from.annotate("tls-crl", errors.New("a CRL needs --tls-client-ca"))
	case s.ClientCA == "" && s.IdentityAsUsername:
		return from.annotate("tls-identity-as-username", errors.New("user names from certificates need --tls-client-ca"))
	case s.ClientCA == "" && s.ClientAuth == "require" && from["tls-client-auth"] != "":
		return from.annotate("tls-client-auth", errors.New("requiring certificates needs --tls-client-ca"))
	}
	return nil
}

// requiresClientCert reports whether every client must show a certificate.
func (s *tlsSettings) requiresClientCert() bool { return s.ClientCA != "" && s.ClientAuth == "require" }

// serverOnly leaves out what concerns clients' certificates.
func (s tlsSettings) serverOnly() tlsSettings {
	s.ClientCA, s.ClientAuth, s.CRL, s.IdentityAsUsername = "", "optional", "", false
	return s
}

// withFilesOf returns the settings with what a reload may change: which files are read, but not
// whether clients are asked for a certificate, on which the listener's exposure was judged.
func (s tlsSettings) withFilesOf(next tlsSettings) tlsSettings {
	if next.Cert != "" {
		s.Cert, s.Key, s.MinVersion = next.Cert, next.Key, next.MinVersion
	}
	if s.ClientCA != "" && next.ClientCA != "" {
		s.ClientCA, s.CRL = next.ClientCA, next.CRL
	}
	return s
}

// certificates is one listener's TLS configuration. A handshake uses the one that is current when
// it begins, so a reload disturbs no connection.
type certificates struct {
	settings tlsSettings
	current  atomic.Pointer[tls.Config]
}

// load changes nothing if it fails.
func (c *certificates) load(s tlsSettings) (warnings []string, err error) {
	config, warnings, err := tlsfiles.Load(tlsfiles.Files{Cert: s.Cert, Key: s.Key, ClientCA: s.ClientCA, CRL: s.CRL}, time.Now())
	if err != nil {
		return nil, err
	}
	if s.MinVersion == "1.3" {
		config.MinVersion = tls.VersionTLS13
	}
	if s.ClientCA != "" && !s.requiresClientCert() {
		config.ClientAuth = tls.VerifyClientCertIfGiven
	}
	c.settings = s
	c.current.Store(config)
	return warnings, nil
}

func (c *certificates) config() *tls.Config {
	config := c.current.Load().Clone()
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.current.Load(), nil }
	return config
}
