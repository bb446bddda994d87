package scale

import (
	"fmt"
	"net"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// A population fills a broker with n items, such as clients. fill returns a function that gives the
// connection which receives a topic's messages.
type population struct {
	name string
	fill func(r *rig, n int) (receiver func(topic int) net.Conn)
	// A new client subscribes to "site/NUMBER" followed by filter.
	filter string
	retain bool
}

var populations = []population{
	{name: "sessions", filter: "/temp", fill: func(r *rig, n int) func(int) net.Conn {
		conns := r.fleet(n, false)
		return func(i int) net.Conn { return conns[i] }
	}},
	{name: "wildcards", filter: "/#", fill: func(r *rig, n int) func(int) net.Conn {
		const each = 1000
		s, conns := r.newCodec(), make([]net.Conn, n/each)
		for i := range conns {
			conns[i] = s.connect(i, false)
			s.expect(conns[i], mqtt.CONNACK)
		}
		inBatches(n, func(i int) { s.subscribe(conns[i/each], s.name("site/", i, "/+")) }, func(i int) { s.expect(conns[i/each], mqtt.SUBACK) })
		return func(i int) net.Conn { return conns[i/each] }
	}},
	{name: "retained", filter: "/+", retain: true, fill: func(r *rig, n int) func(int) net.Conn {
		s := r.newCodec()
		c := s.connect(0, false)
		s.expect(c, mqtt.CONNACK)
		inBatches(n, func(i int) { s.tell(c, i, true) }, func(int) { s.expect(c, mqtt.PUBACK) })
		return nil
	}},
}

var reading = make([]byte, 64)

func (s *codec) tell(c net.Conn, topic int, retain bool) {
	s.publish(c, &mqtt.Publish{Topic: s.topic(topic), Payload: reading, QoS: 1, ID: 1, Retain: retain})
}

// BenchmarkGrowth times a connect, a publish and a subscribe in a broker with 100,000 and with a
// million items of each population. Each operation uses a different topic, scattered over all the topics.
func BenchmarkGrowth(b *testing.B) {
	for _, p := range populations {
		for _, n := range []int{million / 10, million} {
			b.Run(fmt.Sprint(p.name, "=", n), func(b *testing.B) { p.run(b, n, 5000, 9) })
		}
	}
}

func TestGrowth(t *testing.T) {
	for _, p := range populations {
		t.Run(p.name, func(t *testing.T) { p.run(t, 1000, 300, 1) })
	}
}

func (p population) run(tb testing.TB, n, ops, rounds int) {
	r := newRig(tb)
	receiver, s, conns := p.fill(r, n), r.newCodec(), make([]net.Conn, ops)
	runtime.GC()
	times := map[string][]time.Duration{}
	measure := func(name string, ask, answer func(int)) {
		began := time.Now()
		inBatches(ops, ask, answer)
		times[name] = append(times[name], time.Since(began))
	}
	for round := range rounds {
		topic := func(i int) int { return scatter(round*2*ops+i, n) }
		measure("connect", func(i int) { conns[i] = s.connect(n+i, false) }, func(i int) { s.expect(conns[i], mqtt.CONNACK) })
		measure("publish", func(i int) { s.tell(conns[i], topic(i), p.retain) }, func(i int) {
			s.expect(conns[i], mqtt.PUBACK)
			if receiver != nil {
				s.expect(receiver(topic(i)), mqtt.PUBLISH)
			}
		})
		measure("subscribe", func(i int) { s.subscribe(conns[i], s.name("site/", topic(ops+i), p.filter)) }, func(i int) {
			s.expect(conns[i], mqtt.SUBACK)
			if p.retain && !s.expect(conns[i], mqtt.PUBLISH).Retain {
				tb.Error("a message is not marked as retained")
			}
		})
		r.closeAll(conns)
	}
	for name, all := range times {
		slices.Sort(all)
		r.report(float64(all[len(all)/2])/float64(ops), "ns/"+name)
	}
}

// closeAll closes the connections, and waits until the broker has released them.
func (r *rig) closeAll(conns []net.Conn) {
	want := r.Stats().Connections - int64(len(conns))
	for _, c := range conns {
		r.must(c.Close())
	}
	for r.Stats().Connections > want {
		time.Sleep(time.Millisecond)
	}
}
