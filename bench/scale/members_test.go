package scale

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// memberHabits describes how the members of a shared subscription group behave.
type memberHabits struct {
	reconnectAfter int  // the messages that a member acknowledges on each connection, or 0 for no limit
	irregular      bool // that number is random, with reconnectAfter as its mean
	clean          bool // the members have clean sessions
	disconnect     bool // a member sends DISCONNECT before it closes its connection
}

func (h memberHabits) String() string {
	name := fmt.Sprint("after=", h.reconnectAfter)
	switch {
	case h.irregular:
		name += ",irregular"
	case h.clean:
		name += ",clean"
	case h.disconnect:
		name += ",disconnect"
	}
	return name
}

// BenchmarkReconnectingMembers lets four members drain a group's 100,000 stored messages. It compares members that
// reconnect again and again with steady members, by CPU time and by bytes written, background work included.
func BenchmarkReconnectingMembers(b *testing.B) {
	for _, h := range []memberHabits{
		{reconnectAfter: 10},
		{reconnectAfter: 100},
		{reconnectAfter: 1000},
		{reconnectAfter: 100, irregular: true},
		{reconnectAfter: 100, disconnect: true},
		{reconnectAfter: 100, clean: true},
	} {
		b.Run(h.String(), func(b *testing.B) {
			steady, _ := drainGroup(b, 100_000, memberHabits{clean: h.clean})
			reconnecting, sent := drainGroup(b, 100_000, h)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(steady.cpuSeconds, "cpu-s-steady")
			b.ReportMetric(reconnecting.cpuSeconds/steady.cpuSeconds, "cpu/steady")
			b.ReportMetric(steady.writtenMiB, "written-MiB-steady")
			b.ReportMetric(reconnecting.writtenMiB/steady.writtenMiB, "written/steady")
			b.ReportMetric(float64(sent)/100_000, "sent/message")
		})
	}
}

func TestReconnectingMembers(t *testing.T) {
	drainGroup(t, 500, memberHabits{reconnectAfter: 50})
	drainGroup(t, 500, memberHabits{reconnectAfter: 50, clean: true, disconnect: true})
}

const groupFilter = "$share/g/site/+/temp"

// drainGroup stores messages for a group, and lets four members receive them all. It returns what that used, and how
// many PUBLISH packets the broker sent.
func drainGroup(tb testing.TB, messages int, habits memberHabits) (used usage, sent int64) {
	const members = 4
	r := newRig(tb)
	defer r.stop()
	s := r.newCodec()
	s.offlineFleet(members, func(int) []byte { return []byte(groupFilter) })
	c, p := s.connect(members, false), mqtt.Publish{Payload: make([]byte, 64), QoS: 1, ID: 1}
	defer c.Close()
	s.expect(c, mqtt.CONNACK)
	inBatches(messages, func(i int) {
		binary.BigEndian.PutUint64(p.Payload, uint64(i))
		p.Topic = s.topic(i % 50)
		s.publish(c, &p)
	}, func(int) { s.expect(c, mqtt.PUBACK) })
	r.awaitIdle()

	start, d := r.usage(), &drain{habits: habits, received: make([]atomic.Bool, messages), done: make(chan struct{})}
	d.missing.Store(int64(messages))
	var running sync.WaitGroup
	for i := range members {
		if habits.clean { // the persistent sessions stay offline, so that the group keeps its backlog
			i += members + 1
		}
		running.Go(func() { d.runMember(r.newCodec(), i) })
	}
	running.Wait()
	return r.awaitIdle().since(start), r.Stats().Sent
}

// drain is the state that the members share. done is closed when each message has been received at least once.
type drain struct {
	habits   memberHabits
	received []atomic.Bool
	missing  atomic.Int64
	done     chan struct{}
}

func (d *drain) runMember(s *codec, id int) {
	var current atomic.Pointer[net.Conn]
	go func() {
		<-d.done
		if c := current.Load(); c != nil {
			_ = (*c).SetReadDeadline(time.Now())
		}
	}()
	for d.missing.Load() > 0 {
		c := s.connect(id, !d.habits.clean)
		current.Store(&c)
		if d.habits.clean {
			s.subscribe(c, []byte(groupFilter))
		}
		d.receive(s, c)
		if d.habits.disconnect {
			s.write(c, (&mqtt.Disconnect{}).Append(nil, mqtt.V311))
		}
		s.must(c.Close())
	}
}

// receive acknowledges messages until the member is to reconnect, or until the group is drained.
func (d *drain) receive(s *codec, c net.Conn) {
	limit := d.habits.reconnectAfter
	if d.habits.irregular {
		limit = 1 + rand.N(2*limit-1)
	}
	for n := 0; d.missing.Load() > 0 && (limit == 0 || n < limit); {
		h, p, err := s.tryNext(c)
		if d.missing.Load() == 0 {
			return
		}
		s.must(err)
		if h.Type == mqtt.PUBLISH {
			n++
			if !d.received[binary.BigEndian.Uint64(p.Payload)].Swap(true) && d.missing.Add(-1) == 0 {
				close(d.done)
			}
		}
	}
}
