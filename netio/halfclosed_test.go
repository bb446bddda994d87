package netio_test

import (
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/netio"
)

// endlessWriter writes for as long as Write takes any bytes.
type endlessWriter struct {
	netio.Conn
	block      []byte
	emptyWakes *atomic.Int64 // calls of OnWake since Write last took any
}

func (endlessWriter) OnData([]byte) {}
func (endlessWriter) OnEOF(error)   {}
func (endlessWriter) OnClose()      {}

func (f endlessWriter) OnWake() {
	if f.Write([][]byte{f.block}) == 0 {
		f.emptyWakes.Add(1)
		return
	}
	f.emptyWakes.Store(0)
	f.Wake()
}

// Neither driver can poll for room in a socket whose peer has ended its output, so both retry from a timer.
func TestAHalfClosedPeerThatDoesNotReadIsTriedLessAndLessOften(t *testing.T) {
	const watched, most = 800 * time.Millisecond, 24
	eachDriver(t, func(r *rig) {
		var emptyWakes atomic.Int64
		r.serve(func(c netio.Conn) netio.Handler {
			c.Wake()
			return endlessWriter{c, make([]byte, 64<<10), &emptyWakes}
		})
		c := r.dial()
		r.must(c.CloseWrite())
		began := time.Now()
		<-time.After(watched)
		if n, elapsed := emptyWakes.Load(), time.Since(began); n > most*int64(elapsed/watched) {
			r.Errorf("it was tried %d times in %v", n, elapsed)
		}
		_, err := io.CopyN(io.Discard, c, 8<<20)
		r.must(err)
	})
}
