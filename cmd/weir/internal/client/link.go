package client

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
)

// patience is how long a broker may take over a step, beyond the keep alive.
const patience = 30 * time.Second

// packet is one that was read, or the error that ended the reading.
type packet struct {
	mqtt.Header
	data []byte
	err  error
}

// link moves packets over a connection. It reads and pings on goroutines of its own, so that the
// connection stays alive while its user waits for a terminal or a pipe.
type link struct {
	conn      net.Conn
	packets   chan packet // an error is repeated for as long as it is asked for
	closed    chan struct{}
	workers   sync.WaitGroup
	keepAlive atomic.Int64 // a time.Duration

	writing sync.Mutex
	pings   int // guarded by writing
}

func newLink(conn net.Conn) *link {
	l := &link{conn: conn, packets: make(chan packet), closed: make(chan struct{})}
	l.workers.Go(l.receive)
	return l
}

func (l *link) close() {
	close(l.closed)
	_ = l.conn.Close()
	l.workers.Wait()
}

func (l *link) receive() {
	reader := mqtt.NewReader(l, 32<<10)
	for p := (packet{}); ; {
		if p.err == nil {
			h, data, err := reader.Next()
			p = packet{h, bytes.Clone(data), explain(err)}
		}
		select {
		case l.packets <- p:
		case <-l.closed:
			return
		}
	}
}

// Read gives the broker its time anew whenever bytes have come, however large their packet is.
func (l *link) Read(p []byte) (int, error) {
	l.expectAnswer()
	return l.conn.Read(p)
}

func (l *link) expectAnswer() {
	_ = l.conn.SetReadDeadline(time.Now().Add(time.Duration(l.keepAlive.Load()) + patience)) // the read reports a closed connection
}

func (l *link) send(data []byte) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	for part := range slices.Chunk(data, 64<<10) {
		l.expectAnswer() // no ping can be sent, or answered, in the middle of a packet
		if err := l.write(part); err != nil {
			return err
		}
	}
	return nil
}

func (l *link) write(data []byte) error {
	_ = l.conn.SetWriteDeadline(time.Now().Add(time.Duration(l.keepAlive.Load()) + patience)) // as for reading
	_, err := l.conn.Write(data)
	return explain(err)
}

// ping sends a PINGREQ, and returns its number.
func (l *link) ping() (int, error) {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.pings++
	return l.pings, l.write(mqtt.AppendPing(nil, mqtt.PINGREQ))
}

func (l *link) pingEvery(interval time.Duration) {
	l.keepAlive.Store(int64(interval))
	l.expectAnswer()
	l.workers.Go(func() {
		for ticks := time.Tick(interval); ; {
			select {
			case <-ticks:
				_, _ = l.ping() // the reader meets the same trouble
			case <-l.closed:
				return
			}
		}
	})
}

func explain(err error) error {
	if _, ok := errors.AsType[*mqtt.Error](err); ok {
		return fmt.Errorf("the broker broke the protocol: %w", err)
	}
	return dial.Explain(err)
}
