package tls

import (
	"encoding/binary"
	"net"
	"slices"
	"time"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

const (
	headerSize   = 5
	maxPlaintext = 16 << 10
	maxRecord    = headerSize + maxPlaintext + 2048
	alertRecord  = 21
	// maxBarren bounds the input that brings neither a reply in the handshake nor plaintext after it.
	// crypto/tls would collect a handshake message of 256 KiB at any time, and keep the room for good.
	maxBarren = 32 << 10
)

// recordSize returns the size of the record with which p begins, as far as p tells. A header that
// cannot be right counts as a whole record, for crypto/tls to refuse at once.
func recordSize(p []byte) int {
	if len(p) >= headerSize && p[1] == 3 {
		if size := headerSize + int(binary.BigEndian.Uint16(p[3:])); size <= maxRecord {
			return size
		}
	}
	return headerSize
}

// wholeRecords returns the size of the whole records with which p begins.
func wholeRecords(p []byte) (size int) {
	for {
		next := size + recordSize(p[size:])
		if next > len(p) {
			return size
		}
		size = next
	}
}

// smallRecord is what fits the smallest input buffer that crypto/tls makes.
const smallRecord = 576

// splitHello cuts the first record of input into small ones. A hello with a post-quantum key would
// otherwise leave a buffer of four times that size for the life of the connection. The pieces are
// equal and a power of two, since the buffer in which they are joined grows by doubling.
func splitHello(input *layer.Buffer) {
	whole := input.Take()
	defer whole.Reset()
	p := whole.Bytes()
	size := recordSize(p)
	if size > smallRecord && size <= headerSize+maxPlaintext {
		piece := size - headerSize
		for headerSize+piece > smallRecord {
			piece = (piece + 1) / 2
		}
		for body := range slices.Chunk(p[headerSize:size], piece) {
			input.Append([]byte{p[0], p[1], p[2], byte(len(body) >> 8), byte(len(body))})
			input.Append(body)
		}
		p = p[size:]
	}
	input.Append(p)
}

// pipe is the net.Conn that crypto/tls sees. It belongs to whoever runs the session.
type pipe struct {
	below     netio.Conn
	handshake *handshake    // nil once it is over
	out       *layer.Buffer // nil once the output is over

	records []byte // the input: whole records, but for the first rest bytes
	rest    int
	given   int // how many records the session may not have handled yet
	barren  int // see maxBarren
}

// errNoInput is a temporary error, which leaves a session fit for another Read.
var errNoInput net.Error = noInput{}

type noInput struct{}

func (noInput) Error() string   { return "no input yet" }
func (noInput) Timeout() bool   { return true }
func (noInput) Temporary() bool { return true }

// Read stops at the end of a record. The session's buffer, which never shrinks, is then empty
// before each one, and grows only to the size of the largest.
func (p *pipe) Read(b []byte) (int, error) {
	if p.barren > maxBarren && p.rest == 0 {
		return 0, errLongMessage
	}
	if len(p.records) == 0 {
		if p.handshake == nil {
			return 0, errNoInput
		}
		// One record at a time, so that what follows the handshake stays with the loop.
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
	p.records, p.rest, p.barren = p.records[n:], p.rest-n, p.barren+n
	return n, nil
}

func (p *pipe) Write(b []byte) (int, error) {
	if p.handshake != nil {
		p.barren = 0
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
