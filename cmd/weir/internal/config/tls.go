package config

import (
	"crypto/x509"
	"errors"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/subjectname"
)

// TLSSettings configure the tls:// and wss:// listeners. An https admin port uses the same certificate.
type TLSSettings struct {
	Cert               string        `env:"WEIR_TLS_CERT" name:"tls-cert" placeholder:"FILE" help:"The certificate for tls:// and wss://, then its intermediates."`
	Key                string        `env:"WEIR_TLS_KEY" name:"tls-key" placeholder:"FILE" help:"Its private key, unless that is in the same file."`
	ClientCA           string        `env:"WEIR_TLS_CLIENT_CA" name:"tls-client-ca" placeholder:"FILE" help:"Ask clients for a certificate from these authorities."`
	ClientAuth         clientAuth    `env:"WEIR_TLS_CLIENT_AUTH" name:"tls-client-auth" default:"require" help:"With such authorities: require a certificate, or make it optional."`
	CRL                string        `env:"WEIR_TLS_CRL" name:"tls-crl" placeholder:"FILE" help:"Their revocation lists."`
	Identity           identityField `env:"WEIR_TLS_IDENTITY" name:"tls-identity" default:"cn" help:"What in a client's certificate is its identity: cn, first-cn, subject, rfc2253, dns, uri or email."`
	IdentityAsUsername bool          `env:"WEIR_TLS_IDENTITY_AS_USERNAME" name:"tls-identity-as-username" help:"Make that its user name, with no password needed."`
	MinVersion         tlsVersion    `env:"WEIR_TLS_MIN_VERSION" name:"tls-min-version" default:"1.2" help:"1.2 or 1.3."`
	Ciphers            cipherSet     `env:"WEIR_TLS_CIPHERS" name:"tls-ciphers" default:"modern" help:"modern, or legacy to admit old devices too, without forward secrecy."`
}

type (
	cipherSet     string
	clientAuth    string
	identityField string
	tlsVersion    string
)

func (a *clientAuth) UnmarshalText(text []byte) error {
	return cli.Choose(a, text, "require", "optional")
}

func (c *cipherSet) UnmarshalText(text []byte) error  { return cli.Choose(c, text, "modern", "legacy") }
func (v *tlsVersion) UnmarshalText(text []byte) error { return cli.Choose(v, text, "1.2", "1.3") }
func (f *identityField) UnmarshalText(text []byte) error {
	return cli.Choose(f, text, "cn", "first-cn", "subject", "rfc2253", "dns", "uri", "email")
}

// extract returns the identity in a certificate. Of several alternative names of one kind, it returns the first. Of
// several common names, "cn" returns the last.
func (f identityField) extract(c *x509.Certificate) string {
	switch {
	case f == "cn":
		return c.Subject.CommonName
	case f == "first-cn":
		return subjectname.FirstCommonName(c)
	case f == "subject":
		return subjectname.Conventional(c)
	case f == "rfc2253":
		return subjectname.RFC2253(c)
	case f == "dns" && len(c.DNSNames) > 0:
		return c.DNSNames[0]
	case f == "uri" && len(c.URIs) > 0:
		return c.URIs[0].String()
	case f == "email" && len(c.EmailAddresses) > 0:
		return c.EmailAddresses[0]
	}
	return ""
}

func (s *TLSSettings) check(from Sources) error {
	switch {
	case s.Cert == "":
		return errors.New("TLS needs --tls-cert and --tls-key")
	case s.ClientCA == "" && s.CRL != "":
		return from.Annotate("tls-crl", errors.New("a CRL needs --tls-client-ca"))
	case s.ClientCA == "" && s.IdentityAsUsername:
		return from.Annotate("tls-identity-as-username", errors.New("user names from certificates need --tls-client-ca"))
	case s.ClientCA == "" && s.ClientAuth == "require" && from["tls-client-auth"] != "":
		return from.Annotate("tls-client-auth", errors.New("requiring certificates needs --tls-client-ca"))
	}
	return nil
}

// RequiresClientCert reports whether every client must present a certificate.
func (s *TLSSettings) RequiresClientCert() bool {
	return s.ClientCA != "" && s.ClientAuth == "require"
}

// ServerOnly returns the settings with client certificates turned off.
func (s TLSSettings) ServerOnly() TLSSettings {
	s.ClientCA, s.ClientAuth, s.CRL, s.IdentityAsUsername = "", "optional", "", false
	return s
}

// ForAdmin returns the settings for an https admin port, which has no client certificates and no legacy cipher suites.
func (s TLSSettings) ForAdmin() TLSSettings {
	s.Ciphers = "modern"
	return s.ServerOnly()
}

// WithFilesOf returns the settings after a reload, which takes the file names, the minimum version and the cipher suites
// from next. A reload cannot change whether clients are asked for a certificate, because that decided at the start whether
// the listener may be reachable from other machines.
func (s TLSSettings) WithFilesOf(next TLSSettings) TLSSettings {
	if next.Cert != "" {
		s.Cert, s.Key, s.MinVersion, s.Ciphers = next.Cert, next.Key, next.MinVersion, next.Ciphers
	}
	if s.ClientCA != "" && next.ClientCA != "" {
		s.ClientCA, s.CRL = next.ClientCA, next.CRL
	}
	return s
}
