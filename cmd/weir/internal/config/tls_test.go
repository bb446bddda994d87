package config

import (
	"crypto/x509"
	"net/url"
	"testing"

	"github.com/weirmq/weir/internal/testcert"
)

func TestIdentities(t *testing.T) {
	t.Parallel()
	cert := testcert.NewCA(t, "devices").Client("pump", func(c *x509.Certificate) {
		c.Subject.Organization, c.DNSNames, c.EmailAddresses = []string{"Example"}, []string{"pump.example", "other.example"}, []string{"pump@example.com"}
		c.URIs = []*url.URL{{Scheme: "spiffe", Host: "example", Path: "/pump"}}
	})
	for field, want := range map[identityField]string{
		"cn": "pump", "subject": "CN=pump,O=Example", "dns": "pump.example", "uri": "spiffe://example/pump", "email": "pump@example.com",
		"first-cn": "pump", "rfc2253": "CN=pump,O=Example",
	} {
		if got := field.extract(cert.Certificate); got != want || field.extract(new(x509.Certificate)) != "" {
			t.Errorf("%s is %q, want %q", field, got, want)
		}
	}
}
