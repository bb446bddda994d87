package scale

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio/memory"
)

const (
	million   = 1_000_000
	address   = "scale"
	keepAlive = 60
	// batch is how many clients send a request before the first answer is read.
	batch = 256
)

// rig is a broker with default settings. Its clients are bare connections that allocate nothing for
// a packet, so that the measured memory and garbage collection are due to the broker and the driver.
type rig struct {
	testing.TB
	*core.Broker
	dir    string
	driver *memory.Driver
}

func newRig(tb testing.TB) *rig {
	r := &rig{TB: tb, dir: tb.TempDir()}
	r.start()
	tb.Cleanup(r.stop)
	return r
}

func (r *rig) start() {
	r.driver = memory.New(runtime.GOMAXPROCS(0))
	var err error
	r.Broker, err = core.New(core.Config{DataDir: r.dir, Driver: r.driver, Logger: slog.New(slog.DiscardHandler)})
	r.must(err)
	_, err = r.Listen(address)
	r.must(err)
}

func (r *rig) stop() {
	if r.Broker != nil {
		r.must(r.Close())
		r.Broker, r.driver = nil, nil
	}
}

// must panics on an error. Most goroutines here may not call Fatal, and the other goroutines would
// wait for them for ever.
func (r *rig) must(err error) {
	if err != nil {
		panic(err)
	}
}

func (r *rig) report(value float64, unit string) {
	if b, ok := r.TB.(*testing.B); ok {
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(value, unit)
	}
}

// inBatches calls ask for a batch of numbers below n, then answer for each, and so on.
func inBatches(n int, ask, answer func(int)) {
	for first := 0; first < n; first += batch {
		for i := first; i < min(first+batch, n); i++ {
			ask(i)
		}
		for i := first; i < min(first+batch, n); i++ {
			answer(i)
		}
	}
}

// scatter permutes the numbers below n in an order that defeats the caches. Its multiplier is a
// prime that divides no n used here.
func scatter(i, n int) int { return i * 611_953 % n }

// codec holds one goroutine's buffers for sending and reading MQTT 3.1.1 on any connection.
type codec struct {
	*rig
	in, out, text []byte
}

func (r *rig) newCodec() *codec { return &codec{rig: r, in: make([]byte, 64<<10)} }

// name returns before, i and after joined together. The result is valid until the next call.
func (s *codec) name(before string, i int, after string) []byte {
	s.text = append(strconv.AppendInt(append(s.text[:0], before...), int64(i), 10), after...)
	return s.text
}

func (s *codec) write(c net.Conn, p []byte) {
	_, err := c.Write(p)
	s.must(err)
}

// send writes a short packet whose body is head, text with its length, and tail.
func (s *codec) send(c net.Conn, first byte, head string, text []byte, tail ...byte) {
	s.out = append(append(s.out[:0], first, byte(len(head)+2+len(text)+len(tail))), head...)
	s.out = append(append(append(s.out, 0, byte(len(text))), text...), tail...)
	s.write(c, s.out)
}

func (s *codec) connect(i int, persistent bool) net.Conn {
	const start, clean, lasting = "\x00\x04MQTT\x04", "\x02\x00" + string(rune(keepAlive)), "\x00\x00" + string(rune(keepAlive))
	c, err := s.driver.Dial(address)
	s.must(err)
	head := start + clean
	if persistent {
		head = start + lasting
	}
	s.send(c, byte(mqtt.CONNECT)<<4, head, s.name("device-", i, ""))
	return c
}

// connect5 connects the i'th device with MQTT 5. The codec cannot read a PUBLISH from that connection.
func (s *codec) connect5(i int, p mqtt.Connect) net.Conn {
	c, err := s.driver.Dial(address)
	s.must(err)
	p.Version, p.ClientID = mqtt.V5, string(s.name("device-", i, ""))
	s.out = p.Append(s.out[:0])
	s.write(c, s.out)
	return c
}

func (s *codec) subscribe(c net.Conn, filter []byte) {
	s.send(c, byte(mqtt.SUBSCRIBE)<<4|2, "\x00\x01", filter, 1)
}

func (s *codec) publish(c net.Conn, p *mqtt.Publish) {
	s.out = p.Append(s.out[:0], mqtt.V311)
	s.write(c, s.out)
}

// next reads one packet, and acknowledges it if it is a PUBLISH that needs an acknowledgement.
func (s *codec) next(c net.Conn) (mqtt.Header, mqtt.Publish) {
	h, p, err := s.tryNext(c)
	s.must(err)
	return h, p
}

// tryNext is like next, for a connection that another goroutine may close.
func (s *codec) tryNext(c net.Conn) (h mqtt.Header, p mqtt.Publish, err error) {
	n := 0
	for want := 2; n < want; want = max(h.Size, n+1-min(h.Size, 1)) {
		if want > len(s.in) {
			s.in = append(s.in[:n], make([]byte, want-n)...)
		}
		if _, err = io.ReadFull(c, s.in[n:want]); err != nil {
			return h, p, err
		}
		n = want
		h, err = mqtt.ParseHeader(s.in[:n])
		s.must(err)
	}
	if h.Type == mqtt.PUBLISH {
		s.must(p.Decode(mqtt.V311, h, s.in[:n]))
		if p.QoS > 0 {
			s.out = (&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID}).Append(s.out[:0], mqtt.V311)
			_, err = c.Write(s.out)
		}
	}
	return h, p, err
}

func (s *codec) expect(c net.Conn, want mqtt.Type) mqtt.Publish {
	h, p := s.next(c)
	if h.Type != want || want == mqtt.CONNACK && s.in[3] != 0 || want == mqtt.SUBACK && s.in[4] != 1 {
		s.must(fmt.Errorf("want %v, got % x", want, s.in[:min(h.Size, 40)]))
	}
	return p
}

// join connects the i'th device, which subscribes to its own topic. Call joined to read the answers.
func (s *codec) join(i int, persistent bool) net.Conn {
	c := s.connect(i, persistent)
	s.subscribe(c, s.topic(i))
	return c
}

func (s *codec) joined(c net.Conn) {
	s.expect(c, mqtt.CONNACK)
	s.expect(c, mqtt.SUBACK)
}

func (s *codec) topic(i int) []byte { return s.name("site/", i, "/temp") }

func (r *rig) fleet(n int, persistent bool) []net.Conn {
	s, conns := r.newCodec(), make([]net.Conn, n)
	inBatches(n, func(i int) { conns[i] = s.join(i, persistent) }, func(i int) { s.joined(conns[i]) })
	return conns
}

// offlineFleet stores n persistent sessions without connections. Session i subscribes to filter(i).
func (s *codec) offlineFleet(n int, filter func(i int) []byte) {
	conns, before := make([]net.Conn, batch), s.Stats().Connections
	inBatches(n, func(i int) {
		conns[i%batch] = s.connect(i, true)
		s.subscribe(conns[i%batch], filter(i))
	}, func(i int) {
		s.joined(conns[i%batch])
		s.must(conns[i%batch].Close())
	})
	s.awaitConnections(before)
}

func (r *rig) awaitConnections(n int64) {
	for r.Stats().Connections != n {
		time.Sleep(time.Millisecond)
	}
}

// resetPeak resets the process's peak of resident memory, where Linux allows that.
func resetPeak() {
	debug.FreeOSMemory()
	_ = os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)
}

// reportPeak reports the most resident memory that the process has had, on Linux.
func (r *rig) reportPeak(when string) {
	status, _ := os.ReadFile("/proc/self/status")
	if _, line, found := strings.Cut(string(status), "VmHWM:"); found {
		kib, err := strconv.ParseFloat(strings.Fields(line)[0], 64)
		r.must(err)
		r.report(kib/1024, "peak-MiB-"+when)
	}
}
