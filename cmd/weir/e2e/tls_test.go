package e2e

import (
	"crypto/tls"
	"fmt"
	"math/big"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

// withServerCert returns the flags for a server certificate from ca, followed by more.
func withServerCert(ca *testcert.CA, more ...string) []string {
	cert := ca.Server()
	return append([]string{"--tls-cert", cert.File(), "--tls-key", cert.KeyFile()}, more...)
}

func expectTLSRefused(s *Server, config *tls.Config, cause string) {
	s.T.Helper()
	before := s.CountLog("tls_failed", cause)
	if p, err := s.SendConnectTLS(1, config, "refused").TryNext(); err == nil {
		s.T.Fatalf("got %s", p.Text)
	}
	mqtttest.Eventually(s.T, "the log has "+cause, func() bool { return s.CountLog("tls_failed", cause) > before })
}

func TestAClientsCertificateGivesItsUserName(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		ca, dir := testcert.NewCA(t, "devices"), t.TempDir()
		users := filepath.Join(dir, "users")
		addUser(t, users, "pump")
		s := Serve(t, withServerCert(ca, "--tls-client-ca", ca.File(), "--password-file", users, "--acl-file", WriteFile(t, filepath.Join(dir, "acl"), "pattern %u/#\n"),
			"--listen", "tls://127.0.0.1:0?tls_identity_as_username", "--listen", "tls://127.0.0.1:0")...)
		pump, valve := ca.ClientConfig(ca.Client("pump")), ca.ClientConfig(ca.Client("valve"))

		c := s.SendConnectTLS(1, pump, "c", mqtttest.Persistent, mqtttest.User("valve", "ignored"))
		c.Expect("CONNACK 0x00")
		c.Send(c.Message("pump/1", "", 1), c.Message("valve/1", "", 1))
		c.Expect("PUBACK 1", "PUBACK 2 0x87")
		s.SendConnectTLS(1, valve, "c", mqtttest.Persistent).Expect("CONNACK 0x87") // the session belongs to the user pump
		s.SendConnectTLS(1, valve, "v").Expect("CONNACK 0x00")
		s.SendConnectTLS(1, ca.ClientConfig(ca.Client("")), "nameless").Expect("CONNACK 0x87")

		s.SendConnectTLS(2, pump, "p", mqtttest.User("pump", "wrong")).Expect("CONNACK 0x86") // here a certificate is not enough
		s.SendConnectTLS(2, pump, "p", mqtttest.User("pump", "pw-pump")).Expect("CONNACK 0x00")
		expectTLSRefused(s, ca.ClientConfig(nil), "certificate")
		expectTLSRefused(s, ca.ClientConfig(testcert.NewCA(t, "other").Client("pump")), "unknown authority")
		expectTLSRefused(s, ca.ClientConfig(ca.Client("pump", testcert.Expired)), "expired")
	})
}

func TestWithoutACertificateNobodyCanClaimItsName(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "devices")
		s := Serve(t, withServerCert(ca, "--listen", "tls://127.0.0.1:0", "--tls-client-ca", ca.File(), "--tls-client-auth", "optional", "--tls-identity-as-username")...)
		s.SendConnectTLS(1, ca.ClientConfig(ca.Client("pump")), "c", mqtttest.Persistent).Expect("CONNACK 0x00")
		s.SendConnectTLS(1, ca.ClientConfig(nil), "c", mqtttest.Persistent, mqtttest.User("pump", "")).Expect("CONNACK 0x87")
		s.SendConnectTLS(1, ca.ClientConfig(nil), "guest").Expect("CONNACK 0x00")
	})
}

func TestCertificatesReloadWithoutDroppingAnyone(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		first, second, devices, dir := testcert.NewCA(t, "first"), testcert.NewCA(t, "second"), testcert.NewCA(t, "devices"), t.TempDir()
		both, authorities, crl := filepath.Join(dir, "both.pem"), filepath.Join(dir, "ca.pem"), filepath.Join(dir, "crl.pem")
		issue := func(ca *testcert.CA) {
			cert := ca.Server()
			WriteFile(t, both, string(cert.PEM())+string(cert.KeyPEM()))
		}
		issue(first)
		config := fmt.Sprintf("tls_cert = %q\ntls_client_ca = %q\ntls_crl = %q\n", both, WriteFile(t, authorities, string(devices.PEM())), WriteFile(t, crl, string(devices.CRL())))
		file := WriteFile(t, filepath.Join(dir, "weir.toml"), config)
		s := Serve(t, "--config", file, "--listen", "tls://127.0.0.1:0", "--admin", "https://127.0.0.1:0")
		good, lost := devices.Client("good"), devices.Client("lost")
		resuming := func(cert *testcert.Cert) *tls.Config {
			config := first.ClientConfig(cert)
			config.RootCAs.AddCert(second.Certificate)
			config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			s.SendConnectTLS(1, config, "ticket").Expect("CONNACK 0x00")
			return config
		}
		goodTicket, lostTicket := resuming(good), resuming(lost)
		old := s.SendConnectTLS(1, first.ClientConfig(lost), "old")
		old.Expect("CONNACK 0x00")

		issue(second)
		WriteFile(t, crl, string(devices.CRL(lost)))
		s.Reload()
		s.SendConnectTLS(1, second.ClientConfig(good), "new").Expect("CONNACK 0x00")
		expectTLSRefused(s, second.ClientConfig(lost), "is revoked")
		expectTLSRefused(s, lostTicket, "is revoked")
		reply, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: second.ClientConfig(nil), DisableKeepAlives: true}}).Get(s.Admin + "/healthz")
		Must(t, err)
		Must(t, reply.Body.Close())

		WriteFile(t, both, "half a file")
		WriteFile(t, file, fmt.Sprintf("tls_cert = %q\n", both))
		s.Reload()
		s.AwaitLog("the old certificates stay in force", both)
		s.AwaitLog("need a restart", "tls_client_ca")
		s.SendConnectTLS(1, second.ClientConfig(good), "still").Expect("CONNACK 0x00")
		expectTLSRefused(s, second.ClientConfig(nil), "certificate")

		issue(second)
		WriteFile(t, file, config)
		WriteFile(t, authorities, string(first.PEM()))
		WriteFile(t, crl, string(first.CRL()))
		s.Reload()
		expectTLSRefused(s, goodTicket, "") // its authority is no longer trusted
		old.ExpectNothing()
	})
}

func TestTheMinimumTLSVersion(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "root")
		s := Serve(t, withServerCert(ca, "--listen", "tls://127.0.0.1:0", "--listen", "tls://127.0.0.1:0?tls_min_version=1.3")...)
		config := ca.ClientConfig(nil)
		config.MaxVersion = tls.VersionTLS12
		s.SendConnectTLS(1, config, "c").Expect("CONNACK 0x00")
		if _, err := tls.Dial("tcp", s.Addrs[2], config); err == nil {
			t.Error("TLS 1.2 was accepted")
		}
	})
}

func TestLegacyCipherSuites(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "root")
		_, both := ca.RSAServer()
		settings := fmt.Sprintf("tls_cert = %q\n", testcert.File(t, "both.pem", both))
		file := WriteFile(t, filepath.Join(t.TempDir(), "weir.toml"), settings)
		s := Serve(t, "--config", file, "--admin", "https://127.0.0.1:0",
			"--listen", "tls://127.0.0.1:0", "--listen", "tls://127.0.0.1:0?tls_ciphers=legacy")
		modem := ca.ClientConfig(nil)
		modem.MaxVersion, modem.CipherSuites = tls.VersionTLS12, []uint16{tls.TLS_RSA_WITH_AES_128_CBC_SHA}
		expectRefused := func(address string) {
			if _, err := tls.Dial("tcp", address, modem); err == nil {
				t.Errorf("%s accepts an old cipher suite", address)
			}
		}
		expectRefused(s.Addrs[1])
		s.AwaitLog("tls_failed", "set tls_ciphers=legacy")
		s.SendConnectTLS(2, modem, "modem").Expect("CONNACK 0x00")

		WriteFile(t, file, settings+`tls_ciphers = "legacy"`)
		s.Reload()
		s.SendConnectTLS(1, modem, "modem").Expect("CONNACK 0x00")
		expectRefused(strings.TrimPrefix(s.Admin, "https://"))
	})
}

func TestANegativeSerialNumberWorksAndCanBeRevoked(t *testing.T) {
	t.Parallel()
	ca := testcert.NewCA(t, "devices")
	good, lost := ca.Altered(ca.Client("good"), testcert.SerialNumber, -5), ca.Altered(ca.Client("lost"), testcert.SerialNumber, -6)
	lost.SerialNumber = big.NewInt(-6)
	s := Serve(t, withServerCert(ca, "--listen", "tls://127.0.0.1:0", "--tls-client-ca", ca.File(),
		"--tls-crl", testcert.File(t, "crl.pem", ca.CRL(lost)))...)
	s.SendConnectTLS(1, ca.ClientConfig(good), "good").Expect("CONNACK 0x00")
	expectTLSRefused(s, ca.ClientConfig(lost), "is revoked")
}
