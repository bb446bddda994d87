package scale

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// willCause is a way to make the wills of many persistent sessions due at once.
type willCause struct {
	name  string
	delay uint32 // the Will Delay Interval, in seconds
	// prepare runs before the measurement, and returns the time at which the wills are due. trigger runs at the start of
	// the measurement. Either may be nil.
	prepare func(r *rig, conns []net.Conn) time.Time
	trigger func(r *rig, conns []net.Conn)
}

const (
	hour      = 3600
	willDelay = 8
)

var willCauses = []willCause{
	{name: "expiry", delay: hour, prepare: expireTogether},
	{name: "delay", delay: willDelay, prepare: func(r *rig, conns []net.Conn) time.Time {
		dueAt := time.Now().Add(willDelay * time.Second)
		r.closeAll(conns)
		return dueAt
	}},
	{name: "expiry-while-stopped", delay: hour, prepare: func(r *rig, conns []net.Conn) time.Time {
		dueAt := expireTogether(r, conns)
		r.stop()
		time.Sleep(time.Until(dueAt) + time.Second)
		r.start()
		return time.Now()
	}},
	{name: "restart", prepare: func(r *rig, conns []net.Conn) time.Time {
		go func() { // the broker stops sooner if its clients close their connections too
			for _, c := range conns {
				_, _ = io.Copy(io.Discard, c)
				r.must(c.Close())
			}
		}()
		r.stop()
		r.start()
		return time.Now()
	}},
	{name: "drop-in-a-second", trigger: dropEvery(10 * time.Microsecond)},
	{name: "drop-at-once", trigger: dropEvery(0)},
}

// dropEvery returns a trigger that closes the connections without a DISCONNECT, at the given interval on average.
func dropEvery(interval time.Duration) func(*rig, []net.Conn) {
	return func(r *rig, conns []net.Conn) {
		began := time.Now()
		for i, c := range conns {
			if i%batch == 0 {
				time.Sleep(time.Duration(i)*interval - time.Since(began))
			}
			r.must(c.Close())
		}
	}
}

// expireTogether disconnects the clients so that their sessions expire within one second, and returns when that begins.
func expireTogether(r *rig, conns []net.Conn) time.Time {
	s, dueAt := r.newCodec(), time.Now().Add(willDelay*time.Second)
	inBatches(len(conns), func(i int) {
		p := mqtt.Disconnect{Reason: mqtt.DisconnectWithWill, Properties: mqtt.Properties{}.AddInt(mqtt.SessionExpiry, secondsUntil(dueAt))}
		s.write(conns[i], p.Append(s.out[:0], mqtt.V5))
	}, func(i int) {
		_, _ = conns[i].Read(s.in) // returns when the broker has closed the connection
		r.must(conns[i].Close())
	})
	return dueAt
}

// BenchmarkWills makes the QoS 1 wills of 100,000 persistent sessions due at once, on one core and on two. One
// persistent session receives them all. Meanwhile two other persistent sessions exchange a QoS 1 message every
// millisecond, and the benchmark reports the longest wait for its PUBACK and delivery.
func BenchmarkWills(b *testing.B) {
	for _, cause := range willCauses {
		for cores := 1; cores <= 2; cores++ {
			b.Run(fmt.Sprintf("%s,cores=%d", cause.name, cores), func(b *testing.B) {
				defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
				cause.run(b, 100_000, 2*time.Second)
			})
		}
	}
}

func TestWills(t *testing.T) {
	for _, cause := range willCauses {
		if cause.delay == 0 { // the others wait for seconds
			t.Run(cause.name, func(t *testing.T) { cause.run(t, 300, 0) })
		}
	}
}

// run measures until afterwards has passed since the last will, so as to include the cleanup of the store.
func (cause willCause) run(tb testing.TB, n int, afterwards time.Duration) {
	r := newRig(tb)
	s, conns := r.newCodec(), make([]net.Conn, n)
	const watcher, sender, receiver = 0, 1, 2
	s.offlineFleet(3, func(i int) []byte {
		if i == watcher {
			return []byte("site/+/status")
		}
		return s.topic(i)
	})
	inBatches(n, func(i int) {
		conns[i] = s.connect5(3+i, mqtt.Connect{
			Properties: mqtt.Properties{}.AddInt(mqtt.SessionExpiry, hour),
			Will: &mqtt.Will{
				Topic: fmt.Appendf(nil, "site/%d/status", i), Payload: binary.BigEndian.AppendUint64(nil, uint64(i)), QoS: 1,
				Properties: mqtt.Properties{}.AddInt(mqtt.WillDelay, cause.delay),
			},
		})
		s.out = (&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: string(s.topic(3 + i)), QoS: 1}}}).Append(s.out[:0], mqtt.V5)
		s.write(conns[i], s.out)
	}, func(i int) {
		s.expect(conns[i], mqtt.CONNACK)
		s.next(conns[i])
	})
	if cause.prepare != nil {
		time.Sleep(time.Until(cause.prepare(r, conns)) - 100*time.Millisecond)
	}

	began, done := time.Now(), make(chan struct{})
	var others [3]net.Conn
	for i := range others {
		others[i] = s.connect(i, true)
		defer others[i].Close()
		s.expect(others[i], mqtt.CONNACK)
	}
	connecting := time.Since(began)
	if cause.trigger != nil {
		go cause.trigger(r, conns)
	}
	go func() {
		defer close(done)
		r.receiveWills(others[watcher], n)
		r.report(time.Since(began).Seconds(), "s-all-wills")
		time.Sleep(afterwards)
	}()
	longest, mostCPU := s.longestWait(others[sender], others[receiver], receiver, done)
	r.report(max(connecting, longest).Seconds()*1000, "ms-longest-wait")
	r.report(mostCPU.Seconds()*1000, "cpu-ms-in-a-wait")
}

// receiveWills reads n wills, and checks that none comes twice.
func (r *rig) receiveWills(c net.Conn, n int) {
	s, received := r.newCodec(), make([]bool, n)
	for range n {
		i := binary.BigEndian.Uint64(s.expect(c, mqtt.PUBLISH).Payload)
		if received[i] {
			r.Errorf("will %d came twice", i)
		}
		received[i] = true
	}
}

// longestWait sends a message on a topic a millisecond after the previous one has arrived, until done is closed. It
// returns the longest time from when a message was due until it was both acknowledged and delivered. It also returns
// the most CPU time that the process used during one such wait, which other programs' load does not inflate.
func (s *codec) longestWait(from, to net.Conn, topic int, done <-chan struct{}) (longest, mostCPU time.Duration) {
	for {
		due, cpu := time.Now().Add(time.Millisecond), s.cpuTime()
		select {
		case <-done:
			return longest, mostCPU
		case <-time.After(time.Millisecond):
		}
		s.tell(from, topic, false)
		s.expect(from, mqtt.PUBACK)
		s.expect(to, mqtt.PUBLISH)
		longest, mostCPU = max(longest, time.Since(due)), max(mostCPU, s.cpuTime()-cpu)
	}
}
