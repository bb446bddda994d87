package tls_test

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/weirmq/weir/netio/internal/layertest"
)

func TestRecordsSplitAnywhereComeOnceARead(t *testing.T) {
	eachVersion(t, func(x *site) {
		for _, size := range []int{1, 4, 29, 1000, 16_400, math.MaxInt32} {
			s, c, w := x.open()
			var want string
			input := w.gather(func() {
				for i, n := range []int{1, 2, 600, 3, 200_000, 4, 5} {
					text := strings.Repeat(fmt.Sprint(i), n)
					x.send(c, text)
					want += text
				}
				x.must(c.CloseWrite())
			})
			s.Trickle(append(input, "ignored"...), size)
			if h := s.Handler; string(h.In) != want || !errors.Is(h.End, io.EOF) || h.Reads > (len(input)+size-1)/size {
				x.Fatalf("in reads of %d: %d bytes of %d came in %d calls, then %v", size, len(h.In), len(want), h.Reads, h.End)
			}
		}
	})
}

func TestAnEndWithoutCloseNotifyIsAnOrdinaryOne(t *testing.T) {
	eachVersion(t, func(x *site) {
		s, c, w := x.open()
		x.send(c, "whole")
		s.Feed(w.gather(func() { x.send(c, "cut") })[:10])
		s.End(io.EOF)
		if string(s.Handler.In) != "whole" || !errors.Is(s.Handler.End, io.EOF) {
			x.Errorf("got %q, then %v", s.Handler.In, s.Handler.End)
		}
		s.Handler.Say("last")
		s.Handler.Close()
		x.expect(c, "last")
		if _, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || !s.Closed {
			x.Errorf("the client read %v; closed: %v", err, s.Closed)
		}
	})
}

func TestADamagedRecordEndsBothDirections(t *testing.T) {
	eachVersion(t, func(x *site) {
		for at, want := range map[int]string{1: "received record with version", 3: "oversized", 10: "bad record MAC"} {
			s, c, w := x.open()
			good, bad := w.gather(func() { x.send(c, "good") }), w.gather(func() { x.send(c, "bad") })
			bad[at] ^= 0xff
			s.Feed(append(good, bad...))
			s.ExpectError("TLS", want)
			if n := s.Handler.Say("lost"); n != 4 || string(s.Handler.In) != "good" {
				x.Errorf("got %q, and %d bytes were taken", s.Handler.In, n)
			}
			if _, err := c.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "remote error") {
				x.Errorf("the client read %v", err)
			}
		}
	})
}

func TestAWriteIsOneRecordAndOneWrite(t *testing.T) {
	eachVersion(t, func(x *site) {
		s, c, _ := x.open()
		s.Writes = 0
		s.Handler.Write(slices.Repeat([][]byte{[]byte("packet"), nil}, 100))
		if s.Writes != 1 || int(s.Out[3])<<8+int(s.Out[4])+5 != len(s.Out) {
			x.Errorf("%d bytes went in %d writes", len(s.Out), s.Writes)
		}
		x.expect(c, strings.Repeat("packet", 100))
	})
}

func TestNotAllIsTakenUntilAllHasLeft(t *testing.T) {
	eachVersion(t, func(x *site) {
		for size, room := range map[int]int{1: 1, 100: 7, 300_000: 9000} {
			s, c, _ := x.open()
			text := strings.Repeat("0123456789", size)[:size]
			for taken := 0; taken < size; {
				s.Room = room
				s.Wake()
				taken += s.Handler.Say(text[taken:])
				if taken > len(s.Out)+64<<10 {
					x.Fatalf("%d bytes were taken, and %d have left", taken, len(s.Out))
				}
			}
			s.Room = 0
			s.Handler.CloseWrite()
			x.expect(c, text)
			if s.WriteClosed || len(s.Out) > 0 {
				x.Fatal("the output ended before the close_notify had left")
			}
			s.Room = math.MaxInt
			s.Wake()
			if !s.WriteClosed || len(s.Out) == 0 {
				x.Fatal("no close_notify came, or no end after it")
			}
		}
	})
}

// updater builds a TLS 1.3 client's records itself, since crypto/tls never asks for a key update.
type updater struct {
	*site
	log    bytes.Buffer
	suite  uint16
	sealed uint16 // the number of records sealed with the current secret
	secret []byte
}

func (x *site) newUpdater() *updater {
	u := &updater{site: x}
	u.client.KeyLogWriter = &u.log
	return u
}

func (x *site) openUpdater() (*updater, *layertest.Socket, *tls.Conn) {
	u := x.newUpdater()
	s, c, _ := u.open()
	u.learnKeys(c)
	return u, s, c
}

func (u *updater) learnKeys(c *tls.Conn) {
	u.suite = c.ConnectionState().CipherSuite
	words := strings.Fields(u.log.String())
	var err error
	u.secret, err = hex.DecodeString(words[slices.Index(words, "CLIENT_TRAFFIC_SECRET_0")+2])
	u.must(err)
}

func (u *updater) expand(label string, size int) []byte {
	key, err := hkdf.Expand(sha256.New, u.secret, fmt.Sprintf("\x00%c%ctls13 %s\x00", size, 6+len(label), label), size)
	u.must(err)
	return key
}

func (u *updater) aead() (cipher.AEAD, error) {
	if u.suite == tls.TLS_CHACHA20_POLY1305_SHA256 { // on a processor without AES
		return chacha20poly1305.New(u.expand("key", 32))
	}
	block, err := aes.NewCipher(u.expand("key", 16))
	u.must(err)
	return cipher.NewGCM(block)
}

// The content types that end a record's plaintext, and the message that asks for a key update.
const (
	ofHandshake, ofData = "\x16", "\x17"
	keyUpdate           = "\x18\x00\x00\x01\x01"
)

func (u *updater) seal(plain string) []byte {
	aead, err := u.aead()
	u.must(err)
	header, nonce := binary.BigEndian.AppendUint16([]byte{23, 3, 3}, uint16(len(plain)+aead.Overhead())), u.expand("iv", 12)
	nonce[10] ^= byte(u.sealed >> 8)
	nonce[11] ^= byte(u.sealed)
	u.sealed++
	return aead.Seal(slices.Clone(header), nonce, []byte(plain), header)
}

func (u *updater) changeKey() { u.secret, u.sealed = u.expand("traffic upd", 32), 0 }

// next returns two records: one with text, and one that changes the key and asks the server to
// change its key too.
func (u *updater) next(text string) []byte {
	defer u.changeKey()
	return append(u.seal(text+ofData), u.seal(keyUpdate+ofHandshake)...)
}

func TestKeyUpdatesAreAnsweredInOrder(t *testing.T) {
	u, s, c := newSite(t, tls.VersionTLS13).openUpdater()
	s.Feed(u.next("a"))
	if len(s.Out) == 0 {
		t.Error("the answer waits for a write")
	}
	s.Room = 3
	n := s.Handler.Say("before")
	s.Feed(append(u.next("b"), u.next("c")...))
	s.Room = math.MaxInt
	s.Handler.Say("before, after"[n:])
	u.expect(c, "before, after")
	if string(s.Handler.In) != "abc" || s.Handler.End != nil {
		t.Errorf("got %q, then %v", s.Handler.In, s.Handler.End)
	}
}

func TestUnreadAnswersToKeyUpdatesAreBounded(t *testing.T) {
	u, s, _ := newSite(t, tls.VersionTLS13).openUpdater()
	s.Room = 0
	for i := 0; i < 3000 && s.Handler.End == nil; i++ {
		s.Feed(u.next("x"))
	}
	s.ExpectError("TLS", "does not read the replies")
}
