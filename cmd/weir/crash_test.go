package main

import (
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// sender publishes numbered messages, and carries its side of the session across connections.
type sender struct {
	qos          mqtt.QoS
	next, target int
	pending      []outgoing // in the order sent
}

type outgoing struct {
	number   int
	received bool
}

func (s *sender) packet(o outgoing, dup bool) mqtttest.Appender {
	id := uint16(o.number%50 + 1) // ids come round quickly, so one that is wrongly remembered shows
	if o.received {
		return &mqtt.Ack{Type: mqtt.PUBREL, ID: id}
	}
	return &mqtt.Publish{Topic: []byte("t/" + strconv.Itoa(int(s.qos))), Payload: []byte(strconv.Itoa(o.number)), QoS: s.qos, ID: id, Dup: dup}
}

// run goes on until all up to the target is acknowledged, or the connection breaks.
func (s *sender) run(c *mqtttest.Client) {
	for _, o := range s.pending {
		_ = c.TrySend(s.packet(o, true))
	}
	for s.next < s.target || len(s.pending) > 0 {
		for ; s.next < s.target && len(s.pending) < 40; s.next++ {
			s.pending = append(s.pending, outgoing{number: s.next})
			_ = c.TrySend(s.packet(outgoing{number: s.next}, false))
		}
		p, err := c.TryNext()
		if err != nil {
			return
		}
		if p.Type != mqtt.PUBREC {
			s.pending = s.pending[1:]
			continue
		}
		for i := range s.pending {
			if o := &s.pending[i]; uint16(o.number%50+1) == p.ID {
				o.received = true
				_ = c.TrySend(s.packet(*o, false))
			}
		}
	}
}

// receiver checks that numbers come in order, none missing, and at QoS 2 none twice.
type receiver struct {
	t    *testing.T
	next [3]int
	held map[uint16]bool
}

// run calls progress after each new message, until that returns false or the connection breaks.
func (r *receiver) run(c *mqtttest.Client, progress func() bool) {
	for {
		p, err := c.TryNext()
		switch {
		case err != nil:
			return
		case p.Type == mqtt.PUBREL:
			delete(r.held, p.ID)
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBCOMP, ID: p.ID})
			continue
		case p.Publish.QoS == 1:
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID})
		default:
			_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBREC, ID: p.ID})
			if r.held[p.ID] {
				continue
			}
			r.held[p.ID] = true
		}
		n, _ := strconv.Atoi(string(p.Publish.Payload))
		next := &r.next[p.Publish.QoS]
		if n > *next || n < *next && p.Publish.QoS == 2 {
			r.t.Errorf("got %s, want number %d", p.Text, *next)
			return
		}
		if *next = max(*next, n+1); !progress() {
			return
		}
	}
}

func TestKillAtAnyMomentLosesAndDoublesNothing(t *testing.T) {
	eachDriver(t, func(t *testing.T) {
		const kills = 15
		s := serve(t)
		senders := []*sender{{qos: 1, target: 1 << 30}, {qos: 2, target: 1 << 30}}
		direct, shared := &receiver{t: t, held: map[uint16]bool{}}, &receiver{t: t, held: map[uint16]bool{}}
		connect := func(id string) *mqtttest.Client {
			c := s.hello(id, mqtttest.Persistent)
			c.Next()
			return c
		}
		connect("direct").Subscribe("t/+", 2)
		connect("shared").Subscribe("$share/g/t/+", 2)
		for round := 0; round <= kills && !t.Failed(); round++ {
			var clients sync.WaitGroup
			last := round == kills
			total := [3]int{0, senders[0].next, senders[1].next}
			conns := []*mqtttest.Client{connect("p1"), connect("p2"), connect("shared"), connect("direct")}
			for i, sender := range senders {
				if last {
					sender.target = sender.next
				}
				clients.Go(func() { sender.run(conns[i]) })
			}
			clients.Go(func() { shared.run(conns[2], func() bool { return !last || shared.next != total }) })
			fuse := rand.IntN(1500)
			direct.run(conns[3], func() bool {
				if fuse--; fuse < 0 && !last {
					s.kill()
				}
				return !last || direct.next != total
			})
			if t.Failed() {
				s.kill()
			}
			if clients.Wait(); !last {
				s.start()
			} else if direct.next != total || shared.next != total {
				t.Errorf("sent %v; received %v and %v", total, direct.next, shared.next)
			}
		}
	})
}
