//go:build !race

// Under the race detector, sync.Pool drops items on purpose.

package tls_test

import (
	"crypto/tls"
	"runtime"
	"strings"
	"testing"
)

func TestWritingAllocatesNothing(t *testing.T) {
	eachVersion(t, func(x *site) {
		s, _, _ := x.open()
		bufs := [][]byte{[]byte("one"), make([]byte, 200_000), []byte("two")}
		if n := testing.AllocsPerRun(100, func() {
			s.Out = s.Out[:0]
			s.Handler.Write(bufs)
		}); n != 0 {
			x.Errorf("%v allocations", n)
		}
	})
}

// crypto/tls allocates a few bytes each time that it asks for input.
func TestReadingAllocatesOnceForManyRecords(t *testing.T) {
	const runs, records = 100, 10
	eachVersion(t, func(x *site) {
		s, c, w := x.open()
		var reads [][]byte
		for range runs + 1 {
			reads = append(reads, w.gather(func() {
				for range records {
					x.send(c, "message")
				}
			}))
		}
		if n := testing.AllocsPerRun(runs, func() {
			s.Handler.In = s.Handler.In[:0]
			s.Feed(reads[0])
			reads = reads[1:]
		}); n > 1 || string(s.Handler.In) != strings.Repeat("message", records) {
			x.Errorf("%v allocations for %q", n, s.Handler.In)
		}
	})
}

func heap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second collection empties the pools
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// An idle connection keeps no buffer, whatever it has read or written.
func TestWhatAnIdleConnectionKeeps(t *testing.T) {
	const conns = 50
	large := strings.Repeat("x", 300_000)
	eachVersion(t, func(x *site) {
		limit := map[uint16]int{tls.VersionTLS12: 6600, tls.VersionTLS13: 5000}[x.server.MaxVersion]
		for _, c := range []struct{ sent, received string }{{"x", "x"}, {large, "x"}, {"x", large}} {
			x.client.DynamicRecordSizingDisabled = true
			before := heap()
			for range conns {
				s, client, w := x.open()
				s.Handler.Say(c.sent)
				s.Trickle(w.gather(func() { x.send(client, c.received) }), 10_000)
				s.Forget() // the connection stays open until the test ends
			}
			if each := (heap() - before) / conns; each > limit {
				x.Errorf("%d bytes each, after sending %d and receiving %d", each, len(c.sent), len(c.received))
			}
		}
	})
}
