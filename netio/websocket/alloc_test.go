//go:build !race

// Under the race detector, sync.Pool drops items on purpose.

package websocket_test

import (
	"testing"

	"github.com/gobwas/ws"
)

func TestSteadyTrafficAllocatesNothing(t *testing.T) {
	s, reply := open(t), [][]byte{[]byte("one"), make([]byte, 70_000)}
	input := []byte(frame(ws.OpBinary, "one") + frame(ws.OpPing, "p") + frame(ws.OpBinary, "two"))
	if n := testing.AllocsPerRun(100, func() {
		s.Out, s.Handler.In = s.Out[:0], s.Handler.In[:0]
		s.Trickle(input, 11)
		s.Handler.Write(reply)
	}); n != 0 || string(s.Handler.In) != "onetwo" {
		t.Errorf("%v allocations for %q", n, s.Handler.In)
	}
}
