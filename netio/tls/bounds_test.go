package tls_test

import (
	"crypto/tls"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/netio/internal/layertest"
)

const (
	fullRecord = 16 << 10
	// longMessage is the start of a Certificate message of the largest size that crypto/tls buffers.
	longMessage = "\x0b\x04\x00\x00"
)

// unendingMessage feeds a handshake message that never gets its last record.
func unendingMessage(s *layertest.Socket, start string, record func(body string) []byte) {
	s.Feed(record(start))
	for i := 0; i < 15 && s.Handler.End == nil; i++ {
		s.Feed(record(strings.Repeat("x", fullRecord)))
	}
}

func plainRecord(body string) []byte {
	return append([]byte{22, 3, 3, byte(len(body) >> 8), byte(len(body))}, body...)
}

func TestAMessageAfterTheHandshakeIsBounded(t *testing.T) {
	u, s, _ := newSite(t, tls.VersionTLS13).openUpdater()
	unendingMessage(s, longMessage, func(body string) []byte { return u.seal(body + ofHandshake) })
	s.ExpectError("TLS", "32 KiB")
}

func TestAMessageInTheHandshakeIsBounded(t *testing.T) {
	x := newSite(t, tls.VersionTLS12)
	hello, later := x.accept(), x.accept()
	unendingMessage(hello, "\x01\x01\x00\x00", plainRecord)
	hello.ExpectError("TLS", "32 KiB")
	later.Feed(x.hello())
	unendingMessage(later, longMessage, plainRecord)
	later.ExpectError("TLS", "32 KiB")
}

func TestAQueuedHandshakeKeepsLittle(t *testing.T) {
	withIdleClients(t, 1, func(c *idleClients) {
		c.arrive(1)
		s := c.accept()
		s.Feed(slices.Repeat(plainRecord(strings.Repeat("x", fullRecord)), 3))
		if s.Handler.End == nil {
			t.Fatal("it waits with all that it has sent")
		}
		s.ExpectError("TLS", "32 KiB")
	})
}

func TestALongChainOfCertificatesPasses(t *testing.T) {
	eachVersion(t, func(x *site) {
		cert := x.ca.Client("device").TLS()
		for size := 0; size < 24<<10; size += len(cert.Certificate[0]) {
			cert.Certificate = append(cert.Certificate, cert.Certificate[0])
		}
		x.server.ClientAuth, x.client.Certificates = tls.RequireAndVerifyClientCert, []tls.Certificate{cert}
		x.client.GetClientCertificate, x.client.ClientSessionCache = nil, tls.NewLRUClientSessionCache(1)
		x.open()
		if _, c, _ := x.open(); !c.ConnectionState().DidResume { // the ticket holds the chain
			x.Error("the session was not resumed")
		}
	})
}

func TestPaddedKeyUpdatesPass(t *testing.T) {
	u, s, _ := newSite(t, tls.VersionTLS13).openUpdater()
	text := strings.Repeat("x", fullRecord)
	for range 5 {
		update := u.seal(keyUpdate + ofHandshake + strings.Repeat("\x00", fullRecord-len(keyUpdate)))
		u.changeKey()
		s.Feed(append(update, u.seal(text+ofData)...))
	}
	if len(s.Handler.In) != 5*len(text) || s.Handler.End != nil {
		t.Errorf("%d bytes came, then %v", len(s.Handler.In), s.Handler.End)
	}
}
