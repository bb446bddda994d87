package config

import (
	"reflect"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestAURLOverridesTheSettings(t *testing.T) {
	t.Parallel()
	s, err := parseConfig(t, `
		tls_cert = "a.pem"
		tls_client_ca = "ca.pem"
		tls_crl = "crl.pem"
		proxy_from = ["10.0.0.1"]
		message_rate = 5
		max_connections = 9
		listen = [
			"wss://:1/mqtt?tls_cert=b%26c+d.pem&tls_client_ca=&proxy_from=unix&proxy_from=::1&byte_rate=1KiB&max_connections=3",
			"tls://:2?proxy_from=&tls_identity_as_username",
			"unix:///what?",
		]`)
	weirtest.Must(t, err)
	list, err := s.Listeners(Sources{})
	weirtest.Must(t, err)
	a, b := list[0].Options, list[1].Options
	got := []any{list[0].Address, a.TLS.Cert, a.TLS.RequiresClientCert(), a.TLS.CRL, a.ProxyFrom, a.ByteRate, a.MessageRate, a.MaxConnections}
	if want := []any{"wss://:1/mqtt", "b&c+d.pem", false, "", []string{"unix", "::1"}, cli.Size(1024), cli.Count(5), cli.Count(3)}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if b.TLS.Cert != "a.pem" || !b.TLS.RequiresClientCert() || !b.TLS.IdentityAsUsername || b.ProxyFrom != nil || b.MaxConnections != 0 || list[2].URL.Address != "/what?" {
		t.Errorf("%+v", list[1:])
	}
}
