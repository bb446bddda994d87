package tls_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layertest"
	tlslayer "github.com/weirmq/weir/netio/tls"
	"github.com/weirmq/weir/netio/websocket"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// site holds the configuration of both the server and the client.
type site struct {
	*testing.T
	ca             *testcert.CA
	server, client *tls.Config
	handshakes     *tlslayer.Handshakes
}

func newSite(t *testing.T, version uint16) *site {
	ca := testcert.NewCA(t, "ours")
	server := &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}, ClientCAs: ca.Pool(), MaxVersion: version}
	return &site{T: t, ca: ca, server: server, client: ca.ClientConfig(nil)}
}

func eachVersion(t *testing.T, test func(*site)) {
	t.Helper()
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		t.Run(tls.VersionName(version), func(t *testing.T) { test(newSite(t, version)) })
	}
}

func (x *site) must(err error) {
	x.Helper()
	if err != nil {
		x.Fatal(err)
	}
}

func (x *site) layer() netio.Layer {
	return tlslayer.Layer(tlslayer.Options{Config: x.server, Handshakes: x.handshakes})
}

func (x *site) accept() *layertest.Socket { return layertest.Accept(x.T, x.layer()) }

// wire is a client's connection that can collect its writes, or split them.
type wire struct {
	net.Conn
	s        *layertest.Socket
	size     int
	gathered *bytes.Buffer
}

func (w *wire) Write(p []byte) (int, error) {
	if w.gathered != nil {
		return w.gathered.Write(p)
	}
	w.s.Trickle(p, w.size)
	return len(p), nil
}

// gather returns the bytes that f writes, instead of sending them.
func (w *wire) gather(f func()) []byte {
	w.gathered = new(bytes.Buffer)
	defer func() { w.gathered = nil }()
	f()
	return w.gathered.Bytes()
}

func (x *site) dial(s *layertest.Socket) (*tls.Conn, *wire) {
	w := &wire{Conn: s.Client(), s: s, size: 64 << 10}
	return tls.Client(w, x.client), w
}

// open returns a connection on which both ends have finished the handshake.
func (x *site) open() (*layertest.Socket, *tls.Conn, *wire) {
	x.Helper()
	s := x.accept()
	c, w := x.dial(s)
	x.must(c.Handshake())
	x.greet(s, c)
	return s, c, w
}

func (x *site) greet(s *layertest.Socket, c *tls.Conn) {
	x.Helper()
	s.Await(func() bool { return s.Handler.Say("!") == 1 })
	x.expect(c, "!")
}

func (x *site) send(c io.Writer, text string) {
	x.Helper()
	_, err := io.WriteString(c, text)
	x.must(err)
}

func (x *site) expect(c io.Reader, want string) {
	x.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c, got); err != nil || string(got) != want {
		x.Fatalf("read %.50q, %v; want %.50q", got, err, want)
	}
}

// hello returns a client's first flight of handshake messages.
func (x *site) hello() []byte {
	s := x.accept()
	s.WriteClosed = true
	c, w := x.dial(s)
	return w.gather(func() { _ = c.Handshake() })
}

func TestAHandshakeByteByByte(t *testing.T) {
	eachVersion(t, func(x *site) {
		x.server.CurvePreferences = []tls.CurveID{tls.CurveP384} // in TLS 1.3, this needs a second ClientHello
		s := x.accept()
		c, w := x.dial(s)
		w.size = 1
		x.send(c, "hello")
		if string(s.Handler.In) != "hello" {
			x.Errorf("got %q, then %v", s.Handler.In, s.Handler.End)
		}
	})
}

// lastFlight collects what a TLS 1.3 client writes after its first read.
type lastFlight struct{ *wire }

func (l lastFlight) Read(p []byte) (int, error) {
	if l.gathered == nil {
		l.gathered = new(bytes.Buffer)
	}
	return l.wire.Read(p)
}

func TestInputThatComesWithTheLastFlightHeedsAPause(t *testing.T) {
	x := newSite(t, tls.VersionTLS13)
	s := x.accept()
	s.Handler.Pause()
	_, w := x.dial(s)
	c := tls.Client(lastFlight{w}, x.client)
	x.send(c, "one")
	x.send(c, "two")
	x.must(c.CloseWrite())
	s.Feed(w.gathered.Bytes())
	x.greet(s, c)
	if h := s.Handler; h.Reads > 0 || h.End != nil || !s.Paused || h.ReadNow() {
		t.Fatalf("during the pause came %q and %v", h.In, h.End)
	}
	s.Handler.Resume()
	s.Await(func() bool { return s.Handler.End != nil })
	if string(s.Handler.In) != "onetwo" || !errors.Is(s.Handler.End, io.EOF) {
		t.Errorf("got %q, then %v", s.Handler.In, s.Handler.End)
	}
}

func TestOtherProtocolsAreNamed(t *testing.T) {
	x := newSite(t, tls.VersionTLS13)
	for input, want := range map[string]string{
		"\x10\x0c":                             "plain MQTT came to a TLS port",
		"GET /secret":                          "HTTP or WebSocket request came to a TLS port",
		string(ProxyV1(ProxiedClient)):         "PROXY protocol header came to a TLS port",
		string(ProxyV2(ProxiedClient)):         "PROXY protocol header came to a TLS port",
		"SSH-2.0":                              "does not begin with a TLS handshake",
		"\x16\x03\x01\xff\xff":                 "oversized record",
		"\x16\x03\x01\x00\x04\x01\x00\x00\x00": "decoding",
	} {
		for _, size := range []int{1, len(input)} {
			s := x.accept()
			s.Trickle([]byte(input), size)
			s.ExpectError("TLS", want)
		}
	}
}

func TestAFailedHandshakeIsExplainedToBothEnds(t *testing.T) {
	present := func(x *site, cert *testcert.Cert) {
		x.server.ClientAuth, x.client = tls.RequireAndVerifyClientCert, x.ca.ClientConfig(cert)
	}
	early := func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) }
	for name, c := range map[string]struct {
		prepare        func(*site)
		server, client string
	}{
		"no certificate": {func(x *site) { present(x, nil) }, "the client sent no certificate", "remote error"},
		"unknown": {
			func(x *site) { present(x, testcert.NewCA(x.T, "theirs").Client("a\nb")) },
			`"CN=a\nb" is from an unknown authority, "CN=theirs"`, "unknown certificate authority",
		},
		"expired":     {func(x *site) { present(x, x.ca.Client("a", testcert.Expired)) }, `"CN=a" expired at 20`, "expired certificate"},
		"early":       {func(x *site) { present(x, x.ca.Client("a", early)) }, "is before", "expired certificate"},
		"a server's":  {func(x *site) { present(x, x.ca.Server()) }, "incompatible key usage", "bad certificate"},
		"distrust":    {func(x *site) { x.client.RootCAs = x509.NewCertPool() }, "the client rejects the server's certificate", "unknown authority"},
		"old version": {func(x *site) { x.client.MinVersion, x.client.MaxVersion = tls.VersionTLS10, tls.VersionTLS11 }, "unsupported versions", "protocol version"},
		"revoked": {func(x *site) {
			x.server.VerifyConnection = func(tls.ConnectionState) error { return errors.New("it is revoked") }
		}, "TLS: it is revoked", "bad certificate"},
	} {
		t.Run(name, func(t *testing.T) {
			eachVersion(t, func(x *site) {
				c.prepare(x)
				s := x.accept()
				conn, _ := x.dial(s)
				if _, err := conn.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), c.client) {
					x.Errorf("the client got %v, want %q", err, c.client)
				}
				s.ExpectError("TLS", c.server)
				s.Handler.Close()
				if netio.PeerCertificate(s.Handler.Conn) != nil || !s.WriteClosed || s.Closed {
					x.Error("it has a certificate, or does not linger for the alert")
				}
			})
		})
	}
}

func TestClientsThatRejectTheCertificateInOtherWays(t *testing.T) {
	eachVersion(t, func(x *site) {
		silent, openSSL, check := x.accept(), x.accept(), x.accept()
		silent.Feed(x.hello())
		silent.End(io.EOF)
		silent.ExpectError("TLS", "may not trust the server's certificate")

		openSSL.Feed(x.hello())
		openSSL.Feed([]byte{21, 3, 3, 0, 2, 2, 48})
		openSSL.ExpectError("TLS", "rejects the server's certificate: unknown certificate authority")

		check.End(io.EOF)
		if !errors.Is(check.Handler.End, io.EOF) {
			x.Errorf("a check of the port ended with %v", check.Handler.End)
		}
	})
}

func TestPeerCertificateIsAVerifiedOne(t *testing.T) {
	eachVersion(t, func(x *site) {
		cert := x.ca.Intermediate("plant").Client("device")
		for auth, want := range map[tls.ClientAuthType]*x509.Certificate{
			tls.NoClientCert: nil, tls.RequireAnyClientCert: nil, tls.VerifyClientCertIfGiven: cert.Certificate,
		} {
			x.server.ClientAuth, x.client = auth, x.ca.ClientConfig(cert)
			x.client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			for _, resumed := range []bool{false, true} {
				s := layertest.Accept(x.T, func(accept func(netio.Conn) netio.Handler) func(netio.Conn) netio.Handler {
					return x.layer()(websocket.Layer(websocket.Options{})(accept))
				})
				c, _ := x.dial(s)
				_, err := Upgrade(c)
				x.must(err)
				if got := netio.PeerCertificate(s.Handler.Conn); !got.Equal(want) || c.ConnectionState().DidResume != resumed {
					x.Errorf("%v, resumed %v: it has a certificate: %v", auth, c.ConnectionState().DidResume, got != nil)
				}
			}
		}
	})
}
