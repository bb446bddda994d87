package mqttclient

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

// Packet is a packet that was read. It owns its bytes.
type Packet struct {
	mqtt.Header
	Data []byte
	// err takes the place of a packet if it has ended the reading.
	err error
}

// link sends and receives packets on a connection. It reads and pings on its own goroutines, so that the connection stays
// alive while the caller is blocked on a terminal or a pipe.
type link struct {
	conn       net.Conn
	timeout    time.Duration // see Dialer.Timeout
	packets    chan []Packet // gives the packets of one read; after a read error, every receive gets that error
	closed     chan struct{}
	goroutines sync.WaitGroup
	keepAlive  atomic.Int64 // a time.Duration

	writing sync.Mutex
	pings   int // guarded by writing
}

func newLink(conn net.Conn, timeout time.Duration) *link {
	l := &link{conn: conn, timeout: timeout, packets: make(chan []Packet), closed: make(chan struct{})}
	l.goroutines.Go(l.receive)
	return l
}

func (l *link) close() {
	close(l.closed)
	_ = l.conn.Close()
	l.goroutines.Wait()
}

func (l *link) receive() {
	reader := mqtt.NewReader(l, 32<<10)
	for p := (Packet{}); ; {
		var packets []Packet
		for len(packets) == 0 || p.err == nil && reader.Ready() {
			if p.err == nil {
				h, data, err := reader.Next()
				p = Packet{h, bytes.Clone(data), explain(err)}
			}
			packets = append(packets, p)
		}
		select {
		case l.packets <- packets:
		case <-l.closed:
			return
		}
	}
}

// Read extends the deadline before each read, so that a large packet does not time out while its bytes keep arriving.
func (l *link) Read(p []byte) (int, error) {
	l.extendReadDeadline()
	return l.conn.Read(p)
}

func (l *link) extendReadDeadline() {
	_ = l.conn.SetReadDeadline(time.Now().Add(time.Duration(l.keepAlive.Load()) + l.timeout)) // if the connection is closed, the read reports that
}

// blockedWrite is the time from which a write counts as having waited for the broker.
const blockedWrite = 20 * time.Millisecond

func (l *link) send(data []byte) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	for part := range slices.Chunk(data, 64<<10) {
		began := time.Now()
		if err := l.write(part); err != nil {
			return err
		}
		// A write that had to wait shows that the broker is reading, though a ping cannot get past the data. One that only
		// filled the socket's buffer shows nothing.
		if time.Since(began) > blockedWrite {
			l.extendReadDeadline()
		}
	}
	return nil
}

func (l *link) write(data []byte) error {
	_ = l.conn.SetWriteDeadline(time.Now().Add(time.Duration(l.keepAlive.Load()) + l.timeout)) // if it fails, so does the write
	_, err := l.conn.Write(data)
	return explain(err)
}

// ping sends a PINGREQ, and returns how many have been sent.
func (l *link) ping() (int, error) {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.pings++
	return l.pings, l.write(mqtt.AppendPing(nil, mqtt.PINGREQ))
}

func (l *link) pingEvery(interval time.Duration) {
	l.keepAlive.Store(int64(interval))
	l.extendReadDeadline()
	l.goroutines.Go(func() {
		for ticks := time.Tick(interval); ; {
			select {
			case <-ticks:
				_, _ = l.ping() // if this fails, the read fails too, and reports it
			case <-l.closed:
				return
			}
		}
	})
}

func explain(err error) error {
	if err == nil {
		return nil
	}
	if _, ok := errors.AsType[*mqtt.Error](err); ok {
		return fmt.Errorf("the broker broke the protocol: %w", err)
	}
	return dial.Explain(err)
}
