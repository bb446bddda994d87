package tls_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"testing"

	"github.com/weirmq/weir/internal/testcert"
	"github.com/weirmq/weir/netio"
)

// fuzzSites returns a function that creates sites, all with the same certificates.
func fuzzSites(f *testing.F) func(*testing.T, uint16) *site {
	ca := testcert.NewCA(f, "ours")
	cert, curves := ca.Server().TLS(), []tls.CurveID{tls.X25519}
	return func(t *testing.T, version uint16) *site {
		server := &tls.Config{Certificates: []tls.Certificate{cert}, MaxVersion: version, CurvePreferences: curves, SessionTicketsDisabled: true}
		client := ca.ClientConfig(nil)
		client.CurvePreferences = curves
		return &site{T: t, ca: ca, server: server, client: client}
	}
}

// records turns a script into a client's records. Every two bytes of the script describe one record.
func (u *updater) records(script []byte) (stream []byte) {
	for step := range slices.Chunk(script[:min(len(script), 64)&^1], 2) {
		n := int(step[1])
		switch step[0] % 9 {
		case 0:
			stream = append(stream, u.seal(string(bytes.Repeat(step, n/2))+ofData)...)
		case 1:
			stream = append(stream, u.seal(string(bytes.Repeat(step, 32*(n+1)))+ofData)...)
		case 2:
			stream = append(stream, u.seal("padded"+ofData+string(make([]byte, n)))...)
		case 3:
			stream = append(stream, u.seal(keyUpdate+ofHandshake)...)
			u.changeKey()
		case 4:
			cut := 1 + n%(len(keyUpdate)-1)
			stream = slices.Concat(stream, u.seal(keyUpdate[:cut]+ofHandshake), u.seal(keyUpdate[cut:]+ofHandshake))
			u.changeKey()
		case 5: // an alert; 0 is close_notify, and 90 is ignored
			stream = append(stream, u.seal(string([]byte{1, step[1], 21}))...)
		case 6:
			stream = append(stream, u.seal(string([]byte{step[1], 0})+ofHandshake)...)
		case 7:
			stream = append(stream, 20, 3, 3, 0, 1, step[1])
		case 8:
			if len(stream) > 0 {
				stream[len(stream)-1-n%len(stream)] ^= step[0]
			}
		}
	}
	return stream
}

// drained returns io.ErrNoProgress where a socket would wait for more input, and ignores write errors.
type drained struct{ net.Conn }

func (d drained) Read(p []byte) (int, error) {
	n, err := d.Conn.Read(p)
	if errors.Is(err, io.EOF) {
		err = io.ErrNoProgress
	}
	return n, err
}

func (d drained) Write(p []byte) (int, error) {
	_, _ = d.Conn.Write(p)
	return len(p), nil
}

// readDirectly returns what crypto/tls reads from a script's records without the layer, over a
// blocking connection.
func (x *site) readDirectly(script []byte) (plain []byte, err error) {
	near, far := net.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		plain, err = io.ReadAll(tls.Server(drained{far}, x.server))
		_ = far.Close()
	}()
	u := x.newUpdater()
	c := tls.Client(near, x.client)
	x.must(c.Handshake())
	u.learnKeys(c)
	go func() { _, _ = io.Copy(io.Discard, near) }()
	_, _ = near.Write(u.records(script)) // fails if the server has given up
	_ = near.Close()
	<-done
	return plain, err
}

// FuzzRecords checks that the layer gives the same result as crypto/tls alone, for any records and
// any size of reads.
func FuzzRecords(f *testing.F) {
	f.Add([]byte{0, 9, 3, 0, 1, 255, 4, 2, 2, 7, 0, 0, 5, 90, 0, 4, 5, 0, 0, 4}, uint16(6))
	f.Add([]byte{0, 9, 0, 9, 5, 90, 0, 9, 7, 1, 1, 20, 5, 40}, uint16(65535))
	f.Add([]byte{1, 255, 1, 255, 0, 3, 8, 2}, uint16(16400))
	f.Add([]byte{0, 2, 6, 24, 0, 2}, uint16(0))
	f.Add(slices.Repeat([]byte{0, 0}, 20), uint16(30))
	newSite := fuzzSites(f)
	f.Fuzz(func(t *testing.T, script []byte, size uint16) {
		want, wantErr := newSite(t, tls.VersionTLS13).readDirectly(script)
		u, s, _ := newSite(t, tls.VersionTLS13).openUpdater()
		stream := u.records(script)
		s.Trickle(stream, max(int(size), len(stream)/2000)+1)
		got, end := s.Handler.In, s.Handler.End
		_, failed := errors.AsType[*netio.LayerError](end)
		waits := errors.Is(wantErr, io.ErrNoProgress)
		// The layer checks a header only once the whole record has arrived, so it may still be waiting.
		_, badHeader := errors.AsType[tls.RecordHeaderError](wantErr)
		if !bytes.Equal(got, want) || errors.Is(end, io.EOF) != (wantErr == nil) || failed != (wantErr != nil && !waits) && (failed || !badHeader) {
			t.Errorf("got %d bytes and %v; want %d and %v", len(got), end, len(want), wantErr)
		}
	})
}

// FuzzHello checks that the server's answer does not depend on how a client's first bytes are split.
func FuzzHello(f *testing.F) {
	hello := "\x01\x00\x00\x45\x03\x03" + string(make([]byte, 32)) + "\x00\x00\x02\xc0\x2b\x01\x00\x00\x1a" +
		"\x00\x0a\x00\x04\x00\x02\x00\x1d\x00\x0b\x00\x02\x01\x00\x00\x0d\x00\x08\x00\x06\x04\x03\x08\x04\x08\x07"
	padded := "\x01\x00\x04\x49" + hello[4:45] + "\x04\x1e" + hello[47:] + "\x00\x15\x04\x00" + string(make([]byte, 1024))
	for _, input := range [][]byte{
		plainRecord(hello), plainRecord(padded), append(plainRecord(hello[:3]), plainRecord(hello[3:])...),
		append(plainRecord(hello), 21, 3, 3, 0, 2, 2, 48), []byte("GET / HTTP/1.1"), []byte("\x16\x03\x01\xff\xff"),
	} {
		f.Add(input, uint8(3))
	}
	newSite := fuzzSites(f)
	f.Fuzz(func(t *testing.T, input []byte, size uint8) {
		x := newSite(t, tls.VersionTLS13)
		answer := func(size int) (ended bool, firstRecord []byte) {
			s := x.accept()
			s.Trickle(input[:min(len(input), fullRecord)], size)
			s.Feed(nil)
			if len(s.Handler.In) > 0 || s.Handler.Say("secret") > 0 && s.Handler.End == nil {
				t.Fatal("the connection is open without a handshake")
			}
			return s.Handler.End != nil, s.Out[:min(len(s.Out), 1)]
		}
		wholeEnded, whole := answer(len(input) + 1)
		if ended, split := answer(int(size) + 1); ended != wholeEnded || !bytes.Equal(whole, split) {
			t.Errorf("whole: ended %v after %v; split: ended %v after %v", wholeEnded, whole, ended, split)
		}
	})
}
