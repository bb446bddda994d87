package tls_test

import (
	"crypto/tls"
	"strings"
	"testing"

	tlslayer "github.com/weirmq/weir/netio/tls"
)

func TestThisVersionOfGoHasTheExpectedBuffers(t *testing.T) {
	if !*tlslayer.BuffersFound {
		t.Error("tls.Conn has changed its fields rawInput, input or hand, so idle connections keep their buffers; " +
			"adapt session_buffers.go")
	}
}

func TestSessionsWorkIfTheirBuffersAreNotFound(t *testing.T) {
	defer func(found bool) { *tlslayer.BuffersFound = found }(*tlslayer.BuffersFound)
	*tlslayer.BuffersFound = false
	t.Run("records", TestRecordsSplitAnywhereComeOnceARead)
	t.Run("key updates", TestKeyUpdatesAreAnsweredInOrder)
	t.Run("long message", TestAMessageAfterTheHandshakeIsBounded)
}

// The session holds the first part of the message between two reads, while another connection uses the pooled memory.
func TestAKeyUpdateMaySpanTwoReads(t *testing.T) {
	x := newSite(t, tls.VersionTLS13)
	other, otherClient, _ := x.open()
	u, s, _ := x.openUpdater()
	s.Feed(u.seal(keyUpdate[:2] + ofHandshake))
	text := strings.Repeat("x", 100)
	x.send(otherClient, text)
	s.Feed(u.seal(keyUpdate[2:] + ofHandshake))
	u.changeKey()
	s.Feed(u.seal("after" + ofData))
	if string(s.Handler.In) != "after" || s.Handler.End != nil || string(other.Handler.In) != text {
		t.Errorf("got %q, then %v; the other connection got %q", s.Handler.In, s.Handler.End, other.Handler.In)
	}
}
