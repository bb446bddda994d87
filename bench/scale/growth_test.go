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

// A population fills a broker with n of something. It returns the connection that hears each topic.
type population struct {
	name string
	fill func(r *rig, n int) (hearer func(topic int) net.Conn)
	// filter, after "site/NUMBER", is what a new client subscribes to.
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
		s, conns := r.speaker(), make([]net.Conn, n/each)
		for i := range conns {
			conns[i] = s.connect(i, false)
			s.expect(conns[i], mqtt.CONNACK)
		}
		inBatches(n, func(i int) { s.subscribe(conns[i/each], s.name("site/", i, "/+")) }, func(i int) { s.expect(conns[i/each], mqtt.SUBACK) })
		return func(i int) net.Conn { return conns[i/each] }
	}},
	{name: "retained", filter: "/+", retain: true, fill: func(r *rig, n int) func(int) net.Conn {
		s := r.speaker()
		c := s.connect(0, false)
		s.expect(c, mqtt.CONNACK)
		inBatches(n, func(i int) { s.tell(c, i, true) }, func(int) { s.expect(c, mqtt.PUBACK) })
		return nil
	}},
}

var reading = make([]byte, 64)

func (s *speaker) tell(c net.Conn, topic int, retain bool) {
	s.publish(c, &mqtt.Publish{Topic: s.topic(topic), Payload: reading, QoS: 1, ID: 1, Retain: retain})
}

// BenchmarkGrowth times a connect, a publish and a subscribe among 100,000 and a million of each
// population. Each goes to a topic of its own, scattered over all of them.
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
	hearer, s, conns := p.fill(r, n), r.speaker(), make([]net.Conn, ops)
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
			if hearer != nil {
				s.expect(hearer(topic(i)), mqtt.PUBLISH)
			}
		})
		measure("subscribe", func(i int) { s.subscribe(conns[i], s.name("site/", topic(ops+i), p.filter)) }, func(i int) {
			s.expect(conns[i], mqtt.SUBACK)
			if p.retain && !s.expect(conns[i], mqtt.PUBLISH).Retain {
				tb.Error("a message is not marked as retained")
			}
		})
		r.dismiss(conns)
	}
	for name, all := range times {
		slices.Sort(all)
		r.report(float64(all[len(all)/2])/float64(ops), "ns/"+name)
	}
}

// dismiss returns once the broker has let go of the connections.
func (r *rig) dismiss(conns []net.Conn) {
	want := r.Stats().Connections - int64(len(conns))
	for _, c := range conns {
		r.must(c.Close())
	}
	for r.Stats().Connections > want {
		time.Sleep(time.Millisecond)
	}
}
