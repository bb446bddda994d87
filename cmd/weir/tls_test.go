package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

// withServerCert returns the flags for a certificate of ca's.
func withServerCert(ca *testcert.CA, more ...string) []string {
	cert := ca.Server()
	return append([]string{"--tls-cert", cert.File(), "--tls-key", cert.KeyFile()}, more...)
}

// helloTLS sends a CONNECT to the n'th listener. With TLS 1.3, a refused certificate shows only in what is read next.
func (s *server) helloTLS(n int, config *tls.Config, id string, options ...mqtttest.Option) *mqtttest.Client {
	s.t.Helper()
	conn, err := tls.Dial("tcp", s.addrs[n], config)
	must(s.t, err)
	c := mqtttest.Wrap(s.t, conn, mqtt.V5)
	_ = c.TrySend(mqtttest.Raw(mqtttest.NewConnect(id, options...).Append(nil)))
	return c
}

func (s *server) expectTLSRefused(config *tls.Config, cause string) {
	s.t.Helper()
	before := s.lines("tls_failed", cause)
	if p, err := s.helloTLS(1, config, "refused").TryNext(); err == nil {
		s.t.Fatalf("got %s", p.Text)
	}
	mqtttest.Eventually(s.t, "the log has "+cause, func() bool { return s.lines("tls_failed", cause) > before })
}

func TestAClientsCertificateGivesItsUserName(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		ca, dir := testcert.NewCA(t, "devices"), t.TempDir()
		users := filepath.Join(dir, "users")
		addUser(t, users, "pump")
		s := serve(t, withServerCert(ca, "--tls-client-ca", ca.File(), "--password-file", users, "--acl-file", write(t, filepath.Join(dir, "acl"), "pattern %u/#\n"),
			"--listen", "tls://127.0.0.1:0?tls_identity_as_username", "--listen", "tls://127.0.0.1:0")...)
		pump, valve := ca.ClientConfig(ca.Client("pump")), ca.ClientConfig(ca.Client("valve"))

		c := s.helloTLS(1, pump, "c", mqtttest.Persistent, mqtttest.User("valve", "ignored"))
		c.Expect("CONNACK 0x00")
		c.Send(c.Message("pump/1", "", 1), c.Message("valve/1", "", 1))
		c.Expect("PUBACK 1", "PUBACK 2 0x87")
		s.helloTLS(1, valve, "c", mqtttest.Persistent).Expect("CONNACK 0x87") // the session is the pump's
		s.helloTLS(1, valve, "v").Expect("CONNACK 0x00")
		s.helloTLS(1, ca.ClientConfig(ca.Client("")), "nameless").Expect("CONNACK 0x87")

		s.helloTLS(2, pump, "p", mqtttest.User("pump", "wrong")).Expect("CONNACK 0x86") // here a certificate is not enough
		s.helloTLS(2, pump, "p", mqtttest.User("pump", "pw-pump")).Expect("CONNACK 0x00")
		s.expectTLSRefused(ca.ClientConfig(nil), "certificate")
		s.expectTLSRefused(ca.ClientConfig(testcert.NewCA(t, "other").Client("pump")), "unknown authority")
		s.expectTLSRefused(ca.ClientConfig(ca.Client("pump", testcert.Expired)), "expired")
	})
}

func TestWithoutACertificateNobodyCanClaimItsName(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "devices")
		s := serve(t, withServerCert(ca, "--listen", "tls://127.0.0.1:0", "--tls-client-ca", ca.File(), "--tls-client-auth", "optional", "--tls-identity-as-username")...)
		s.helloTLS(1, ca.ClientConfig(ca.Client("pump")), "c", mqtttest.Persistent).Expect("CONNACK 0x00")
		s.helloTLS(1, ca.ClientConfig(nil), "c", mqtttest.Persistent, mqtttest.User("pump", "")).Expect("CONNACK 0x87")
		s.helloTLS(1, ca.ClientConfig(nil), "guest").Expect("CONNACK 0x00")
	})
}

func TestIdentities(t *testing.T) {
	t.Parallel()
	cert := testcert.NewCA(t, "devices").Client("pump", func(c *x509.Certificate) {
		c.Subject.Organization, c.DNSNames, c.EmailAddresses = []string{"Example"}, []string{"pump.example", "other.example"}, []string{"pump@example.com"}
		c.URIs = []*url.URL{{Scheme: "spiffe", Host: "example", Path: "/pump"}}
	})
	for field, want := range map[identityField]string{
		"cn": "pump", "subject": "CN=pump,O=Example", "dns": "pump.example", "uri": "spiffe://example/pump", "email": "pump@example.com",
	} {
		if got := field.extract(cert.Certificate); got != want || field.extract(new(x509.Certificate)) != "" {
			t.Errorf("%s is %q, want %q", field, got, want)
		}
	}
}

func TestCertificatesReloadWithoutDroppingAnyone(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		first, second, devices, dir := testcert.NewCA(t, "first"), testcert.NewCA(t, "second"), testcert.NewCA(t, "devices"), t.TempDir()
		both, authorities, crl := filepath.Join(dir, "both.pem"), filepath.Join(dir, "ca.pem"), filepath.Join(dir, "crl.pem")
		issue := func(ca *testcert.CA) { cert := ca.Server(); write(t, both, string(cert.PEM())+string(cert.KeyPEM())) }
		issue(first)
		config := fmt.Sprintf("tls_cert = %q\ntls_client_ca = %q\ntls_crl = %q\n", both, write(t, authorities, string(devices.PEM())), write(t, crl, string(devices.CRL())))
		file := write(t, filepath.Join(dir, "weir.toml"), config)
		s := serve(t, "--config", file, "--listen", "tls://127.0.0.1:0", "--admin", "https://127.0.0.1:0")
		good, lost := devices.Client("good"), devices.Client("lost")
		resuming := func(cert *testcert.Cert) *tls.Config {
			config := first.ClientConfig(cert)
			config.RootCAs.AddCert(second.Certificate)
			config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			s.helloTLS(1, config, "ticket").Expect("CONNACK 0x00")
			return config
		}
		goodTicket, lostTicket := resuming(good), resuming(lost)
		old := s.helloTLS(1, first.ClientConfig(lost), "old")
		old.Expect("CONNACK 0x00")

		issue(second)
		write(t, crl, string(devices.CRL(lost)))
		s.reload()
		s.helloTLS(1, second.ClientConfig(good), "new").Expect("CONNACK 0x00")
		s.expectTLSRefused(second.ClientConfig(lost), "is revoked")
		s.expectTLSRefused(lostTicket, "is revoked")
		reply, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: second.ClientConfig(nil), DisableKeepAlives: true}}).Get(s.admin + "/healthz")
		must(t, err)
		must(t, reply.Body.Close())

		write(t, both, "half a file")
		write(t, file, fmt.Sprintf("tls_cert = %q\n", both))
		s.reload()
		s.logged("the old certificates stay in force", both)
		s.logged("need a restart", "tls_client_ca")
		s.helloTLS(1, second.ClientConfig(good), "still").Expect("CONNACK 0x00")
		s.expectTLSRefused(second.ClientConfig(nil), "certificate")

		issue(second)
		write(t, file, config)
		write(t, authorities, string(first.PEM()))
		write(t, crl, string(first.CRL()))
		s.reload()
		s.expectTLSRefused(goodTicket, "") // its authority is trusted no more
		old.ExpectNothing()
	})
}

func TestTheLeastTLSVersion(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "root")
		s := serve(t, withServerCert(ca, "--listen", "tls://127.0.0.1:0", "--listen", "tls://127.0.0.1:0?tls_min_version=1.3")...)
		config := ca.ClientConfig(nil)
		config.MaxVersion = tls.VersionTLS12
		s.helloTLS(1, config, "c").Expect("CONNACK 0x00")
		if _, err := tls.Dial("tcp", s.addrs[2], config); err == nil {
			t.Error("TLS 1.2 was accepted")
		}
	})
}
