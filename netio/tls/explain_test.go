package tls_test

import (
	"crypto/tls"
	"crypto/x509"
	"testing"

	"golang.org/x/crypto/cryptobyte"

	"github.com/weirmq/weir/internal/testcert"
)

// offer is a ClientHello, which can list what the client of crypto/tls never offers.
type offer struct {
	tls13                   bool
	suites, curves, schemes []uint16
}

func (o offer) record() []byte {
	list := func(ids []uint16) cryptobyte.BuilderContinuation {
		return func(b *cryptobyte.Builder) {
			for _, id := range ids {
				b.AddUint16(id)
			}
		}
	}
	var b cryptobyte.Builder
	b.AddUint8(1)
	b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) {
		b.AddUint16(tls.VersionTLS12)
		b.AddBytes(make([]byte, 32+1)) // the random, and an empty session id
		b.AddUint16LengthPrefixed(list(o.suites))
		b.AddBytes([]byte{1, 0})
		b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) {
			for extension, ids := range map[uint16][]uint16{10: o.curves, 13: o.schemes} {
				if ids != nil {
					b.AddUint16(extension)
					b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddUint16LengthPrefixed(list(ids)) })
				}
			}
			if o.tls13 { // supported_versions, and an X25519 key share
				b.AddBytes([]byte{0, 43, 0, 3, 2, 3, 4, 0, 51, 0, 38, 0, 36, 0, 29, 0, 32, 9})
				b.AddBytes(make([]byte, 31))
			}
		})
	})
	return plainRecord(string(b.BytesOrPanic()))
}

func TestAnOfferThatDoesNotSuitIsExplained(t *testing.T) {
	const (
		oldSuite, rsaSuite, ecSuite = tls.TLS_RSA_WITH_AES_128_CBC_SHA, 0xc02f, 0xc02b
		suite13                     = tls.TLS_AES_128_GCM_SHA256
		rsaSHA1, rsaSHA256, ecP384  = 0x0201, 0x0401, 0x0503
	)
	type ids = []uint16
	x25519, brainpool := ids{29}, ids{26}
	x := newSite(t, tls.VersionTLS13)
	rsaCert, _ := x.ca.RSAServer()
	ec, rsa := x.server, &tls.Config{Certificates: []tls.Certificate{rsaCert}}
	for _, c := range []struct {
		server *tls.Config
		offer  offer
		want   string
	}{
		{rsa, offer{suites: ids{oldSuite, 0xff}}, "set tls_ciphers=legacy; it offers: TLS_RSA_WITH_AES_128_CBC_SHA"},
		{ec, offer{suites: ids{oldSuite}}, "with an RSA key, and set tls_ciphers=legacy"},
		{ec, offer{suites: ids{rsaSuite, oldSuite}, curves: x25519}, "needs an RSA key, and the server's key is not RSA"},
		{rsa, offer{suites: ids{ecSuite}, curves: x25519}, "needs an EC key"},
		{ec, offer{suites: ids{ecSuite}, curves: brainpool}, "P-521; it offers: brainpoolP256r1"},
		{ec, offer{suites: ids{0x008c, 0xc0ae, 0x009e, 1, 2, 3}}, "0x008C (PSK), 0xC0AE (CCM), 0x009E (DHE), 0x0001, and 2 more"},
		{rsa, offer{suites: ids{rsaSuite}, curves: x25519}, "lists no signature algorithms"},
		{rsa, offer{suites: ids{rsaSuite}, curves: x25519, schemes: ids{rsaSHA1}}, "accepts only SHA-1 signatures"},
		{ec, offer{suites: ids{ecSuite, tls.TLS_FALLBACK_SCSV}, curves: x25519}, "retries with an older TLS version"},
		{&tls.Config{MinVersion: tls.VersionTLS13}, offer{suites: ids{ecSuite}}, "set tls_min_version=1.2"},
		{ec, offer{true, ids{0x1304}, x25519, nil}, "enable TLS_AES_128_GCM_SHA256"},
		{ec, offer{true, ids{suite13}, brainpool, nil}, "offers no curve"},
		{ec, offer{true, ids{suite13}, x25519, ids{rsaSHA256}}, "needs an RSA key"},
		{ec, offer{true, ids{suite13}, x25519, ids{ecP384}}, "whose curve is P-256"},
		{rsa, offer{true, ids{suite13}, x25519, ids{rsaSHA256}}, "TLS 1.3 needs RSA-PSS"},
	} {
		x.server = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.server, nil }}
		s := x.accept()
		s.Feed(c.offer.record())
		s.ExpectError("TLS", c.want)
	}
}

func TestOtherApplicationProtocolsAreNamed(t *testing.T) {
	x := newSite(t, tls.VersionTLS13)
	x.server.NextProtos, x.client.NextProtos = []string{"mqtt"}, []string{"h2"}
	s := x.accept()
	s.Feed(x.hello())
	s.ExpectError("TLS", `(ALPN) "h2", and the server only "mqtt"`)
}

func TestAnUnusableClientCertificateIsExplained(t *testing.T) {
	t.Setenv("GODEBUG", "x509negativeserial=0")
	eachVersion(t, func(x *site) {
		x.server.ClientAuth = tls.RequireAndVerifyClientCert
		altered := func(field testcert.Field, value any) *testcert.Cert {
			return x.ca.Altered(x.ca.Client("a"), field, value)
		}
		pssCA := testcert.NewCA(x.T, "pss")
		x.server.ClientCAs.AppendCertsFromPEM(pssCA.Altered(pssCA.Cert, testcert.PublicKey, testcert.PSSKey).PEM())
		notCA := func(c *x509.Certificate) { c.IsCA = false }
		for want, cert := range map[string]*testcert.Cert{
			`"CN=a" is signed with SHA-1`:                                       altered(testcert.SignatureAlgorithm, testcert.SHA1),
			"with RSA-PSS parameters":                                           altered(testcert.SignatureAlgorithm, testcert.PSS),
			"either has an RSA-PSS key":                                         pssCA.Altered(pssCA.Client("a"), testcert.SignatureAlgorithm, testcert.PSS),
			"not supported, such as RSA-PSS":                                    altered(testcert.PublicKey, testcert.PSSKey),
			"explicit curve parameters":                                         altered(testcert.PublicKey, testcert.ExplicitCurveKey),
			"GODEBUG=x509negativeserial=1":                                      altered(testcert.SerialNumber, -1),
			"has that name, but another key":                                    testcert.NewCA(x.T, "ours").Client("a"),
			"which is itself":                                                   testcert.NewCA(x.T, "a").Cert,
			`"CN=b", which may not sign`:                                        x.ca.Intermediate("b", notCA).Client("a"),
			`the authority "CN=old" of the client's certificate "CN=a" expired`: x.ca.Intermediate("old", testcert.Expired).Client("a"),
		} {
			x.client = x.ca.ClientConfig(cert)
			s := x.accept()
			conn, _ := x.dial(s)
			_, _ = conn.Read(make([]byte, 1)) // fails with the server's alert
			s.ExpectError("TLS", want)
		}
	})
}

func TestAClientsAlertComesWithAdvice(t *testing.T) {
	x := newSite(t, tls.VersionTLS12)
	for alert, want := range map[byte]string{
		0: "closed the connection during the handshake", 22: "max_fragment_length", 40: "may reject the server's certificate",
		42: "connects to a name", 43: "serverAuth", 44: "replace", 45: "clock", 46: "connects to a name", 48: "intermediates",
		51: "another key", 80: "own log",
	} {
		s := x.accept()
		s.Feed(x.hello())
		s.Feed([]byte{21, 3, 3, 0, 2, 2, alert})
		s.ExpectError("TLS", want)
	}
}
