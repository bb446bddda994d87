package tls

import (
	"encoding/binary"
	"net"
	"time"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

const (
	headerSize   = 5
	maxPlaintext = 16 << 10
	maxRecord    = headerSize + maxPlaintext + 2048
	alertRecord  = 21
	// maxUnproductive limits how much input may arrive without producing anything: a reply during
	// the handshake, or plaintext after it. Without the limit, crypto/tls would buffer a handshake
	// message of up to 256 KiB at any time.
	maxUnproductive = 32 << 10
)

// recordSize returns the size of the record at the start of p, or the size of a header if p is
// shorter than that. An invalid header counts as a whole record, so that crypto/tls refuses it at once.
func recordSize(p []byte) int {
	if len(p) >= headerSize && p[1] == 3 {
		if size := headerSize + int(binary.BigEndian.Uint16(p[3:])); size <= maxRecord {
			return size
		}
	}
	return headerSize
}

// wholeRecords returns the total size of the complete records at the start of p.
func wholeRecords(p []byte) (size int) {
	for {
		next := size + recordSize(p[size:])
		if next > len(p) {
			return size
		}
		size = next
	}
}

// pipe is the net.Conn that crypto/tls reads and writes. During the handshake, the handshake's
// goroutine uses it. After that, the loop does.
type pipe struct {
	below     netio.Conn
	handshake *handshake    // nil once the handshake is over
	out       *layer.Buffer // nil once the output has ended

	records      []byte // the input: rest bytes that are due next, and then whole records
	rest         int
	given        int // records that the session has read, but may not have handled yet
	unproductive int // see maxUnproductive
}

// errNoInput is a temporary error, so the session remains usable for another Read.
var errNoInput net.Error = noInput{}

type noInput struct{}

func (noInput) Error() string   { return "no input yet" }
func (noInput) Timeout() bool   { return true }
func (noInput) Temporary() bool { return true }

// Read always stops at the end of a record. This way the session's input buffer is empty before
// each record, so it need not be larger than one record, and can be released after the last.
func (p *pipe) Read(b []byte) (int, error) {
	if p.unproductive > maxUnproductive && p.rest == 0 {
		return 0, errLongMessage
	}
	if len(p.records) == 0 {
		if p.handshake == nil {
			return 0, errNoInput
		}
		// Take one record at a time, so that any input after the handshake is left for the loop.
		if p.records = p.handshake.nextRecord(); p.records == nil {
			return 0, net.ErrClosed
		}
	}
	if p.rest == 0 {
		for p.rest < len(p.records) {
			next := p.rest + recordSize(p.records[p.rest:])
			if next > len(b) && p.rest > 0 {
				break
			}
			p.rest = next
			p.given++
		}
	}
	n := copy(b, p.records[:p.rest])
	p.records, p.rest, p.unproductive = p.records[n:], p.rest-n, p.unproductive+n
	return n, nil
}

func (p *pipe) Write(b []byte) (int, error) {
	if p.handshake != nil {
		p.unproductive = 0
	}
	if p.out != nil {
		p.out.Append(b)
	}
	return len(b), nil
}

func (p *pipe) RemoteAddr() net.Addr           { return p.below.RemoteAddr() }
func (*pipe) LocalAddr() net.Addr              { return new(net.TCPAddr) }
func (*pipe) Close() error                     { return nil }
func (*pipe) SetDeadline(time.Time) error      { return nil }
func (*pipe) SetReadDeadline(time.Time) error  { return nil }
func (*pipe) SetWriteDeadline(time.Time) error { return nil }
