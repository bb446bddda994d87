package netio_test

import (
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/netio"
)

// firehose writes for as long as anything is taken.
type firehose struct {
	netio.Conn
	block     []byte
	fruitless *atomic.Int64 // the turns since anything was
}

func (firehose) OnData([]byte) {}
func (firehose) OnEOF(error)   {}
func (firehose) OnClose()      {}

func (f firehose) OnWake() {
	if f.Write([][]byte{f.block}) == 0 {
		f.fruitless.Add(1)
		return
	}
	f.fruitless.Store(0)
	f.Wake()
}

// Neither driver can wait for room in a socket whose peer has ended its output, so they try again.
func TestAHalfClosedPeerThatDoesNotReadIsTriedLessAndLessOften(t *testing.T) {
	const watched, most = 800 * time.Millisecond, 24
	eachDriver(t, func(r *rig) {
		var fruitless atomic.Int64
		r.serve(func(c netio.Conn) netio.Handler {
			c.Wake()
			return firehose{c, make([]byte, 64<<10), &fruitless}
		})
		c := r.dial()
		r.must(c.CloseWrite())
		began := time.Now()
		<-time.After(watched)
		if n, elapsed := fruitless.Load(), time.Since(began); n > most*int64(elapsed/watched) {
			r.Errorf("it was tried %d times in %v", n, elapsed)
		}
		_, err := io.CopyN(io.Discard, c, 8<<20)
		r.must(err)
	})
}
