package scale

import (
	"encoding/binary"
	"flag"
	"net"
	"testing"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/weirmq/weir/core/mqtt"
)

var talk = flag.Duration("talk", 130*time.Second, "how long the fleet talks; the default covers a round of keep-alive timers, and the collection that Go forces")

// BenchmarkFleet connects a million clients, lets them exchange messages, and then reconnects them all.
func BenchmarkFleet(b *testing.B) { runFleet(b, million, 50_000, *talk) }

func TestFleet(t *testing.T) { runFleet(t, 2000, 10_000, 100*time.Millisecond) }

func runFleet(tb testing.TB, n, rate int, length time.Duration) {
	resetPeak()
	r, began := newRig(tb), time.Now()
	conns := r.fleet(n, false)
	r.report(time.Since(began).Seconds(), "s-connect")
	r.reportPeak("connected")

	latency := r.talk(conns, rate, length)
	if got, want := latency.TotalCount(), int64(length.Seconds()*float64(rate)); got != want {
		tb.Errorf("%d of %d messages came", got, want)
	}
	r.report(float64(latency.ValueAtQuantile(50))/1000, "ms-p50")
	r.report(float64(latency.ValueAtQuantile(99))/1000, "ms-p99")
	r.reportPeak("talking")

	began = time.Now()
	r.reconnect(conns)
	r.report(time.Since(began).Seconds(), "s-reconnect")
	r.reportPeak("reconnected")
	if stats := r.Stats(); stats.Connections != int64(n) || stats.Subscriptions != int64(n) {
		tb.Errorf("%+v", stats)
	}
}

// talk sends QoS 1 messages between scattered clients, and a ping from each client once per keep
// alive. It returns the messages' latency in microseconds, measured from when they were due. A
// single goroutine reads the packets in the order in which they were caused, which can only
// increase the measured latency.
func (r *rig) talk(conns []net.Conn, rate int, length time.Duration) *hdrhistogram.Histogram {
	expected, began, n := make(chan net.Conn, 1<<16), time.Now(), len(conns)
	go func() {
		defer close(expected)
		s, p, ping := r.newCodec(), mqtt.Publish{Payload: make([]byte, 64), QoS: 1, ID: 1}, mqtt.AppendPing(nil, mqtt.PINGREQ)
		for i, pinged := 0, 0; i < int(length.Seconds()*float64(rate)); i++ {
			due := time.Duration(i) * time.Second / time.Duration(rate)
			time.Sleep(due - time.Since(began))
			from, to := scatter(i, n), scatter(i+n/2, n)
			p.Topic = s.topic(to)
			binary.BigEndian.PutUint64(p.Payload, uint64(due))
			s.publish(conns[from], &p)
			expected <- conns[to]
			expected <- conns[from]
			for ; pinged*rate*keepAlive < i*n; pinged++ {
				s.write(conns[pinged%n], ping)
				expected <- conns[pinged%n]
			}
		}
	}()
	s, latency := r.newCodec(), hdrhistogram.New(1, time.Hour.Microseconds(), 3)
	for c := range expected {
		if h, p := s.next(c); h.Type == mqtt.PUBLISH {
			r.must(latency.RecordValue((time.Since(began) - time.Duration(binary.BigEndian.Uint64(p.Payload))).Microseconds()))
		}
	}
	return latency
}

// reconnect drops every client. All clients then dial and send their CONNECT before any answer is read.
func (r *rig) reconnect(conns []net.Conn) {
	for _, c := range conns {
		r.must(c.Close())
	}
	s := r.newCodec()
	for i := range conns {
		conns[i] = s.join(i, false)
	}
	for _, c := range conns {
		s.joined(c)
	}
}
