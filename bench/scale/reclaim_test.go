package scale

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// BenchmarkReclaim stores 2,000 incompressible messages of 256 KiB, and removes them: either 2,000 sessions consume one
// each, or the messages are retained and then cleared. It watches the data folder for 40 s, with no other traffic.
func BenchmarkReclaim(b *testing.B) {
	b.Run("consumed", func(b *testing.B) { runReclaim(b, 2000, false, 40*time.Second) })
	b.Run("cleared", func(b *testing.B) { runReclaim(b, 2000, true, 40*time.Second) })
}

func TestReclaim(t *testing.T) {
	runReclaim(t, 4, false, 0)
	runReclaim(t, 4, true, 0)
}

func runReclaim(tb testing.TB, n int, retain bool, watch time.Duration) {
	r := newRig(tb)
	s, random := r.newCodec(), rand.NewChaCha8([32]byte{})
	if !retain {
		s.offlineFleet(n, s.topic)
	}
	c, p := s.connect(n, false), mqtt.Publish{Payload: make([]byte, 256<<10), QoS: 1, ID: 1, Retain: retain}
	defer c.Close()
	s.expect(c, mqtt.CONNACK)
	publishAll := func() {
		inBatches(n, func(i int) {
			_, _ = random.Read(p.Payload)
			p.Topic = s.topic(i)
			s.publish(c, &p)
		}, func(int) { s.expect(c, mqtt.PUBACK) })
	}
	publishAll()
	r.awaitIdle()
	built := r.diskMiB()

	if retain {
		p.Payload = nil
		publishAll()
	} else {
		conns := make([]net.Conn, n)
		inBatches(n, func(i int) { conns[i] = s.connect(i, true) }, func(i int) {
			s.expect(conns[i], mqtt.CONNACK)
			s.expect(conns[i], mqtt.PUBLISH)
			r.must(conns[i].Close())
		})
	}
	r.watchDisk(built, watch, func(time.Duration) {})
}

// watchDisk reports the size of the data folder every 10 s for the given time, and calls sample every second.
// s-reclaim is when the folder first had less than a quarter of builtMiB, or -1 if that never happened.
func (r *rig) watchDisk(builtMiB float64, length time.Duration, sample func(elapsed time.Duration)) {
	began, reclaimed := time.Now(), -1.0
	for elapsed := time.Duration(0); elapsed <= length; elapsed += time.Second {
		time.Sleep(elapsed - time.Since(began))
		size := r.diskMiB()
		if elapsed%(10*time.Second) == 0 {
			r.report(size, fmt.Sprintf("disk-MiB-%02.0fs", elapsed.Seconds()))
		}
		if reclaimed < 0 && size < builtMiB/4 {
			reclaimed = elapsed.Seconds()
		}
		sample(elapsed)
	}
	r.report(builtMiB, "disk-MiB-built")
	r.report(reclaimed, "s-reclaim")
}

// BenchmarkOfflineExpiry queues a million incompressible 256-byte messages for an offline session, which all expire 20 s
// after the first is published. It watches the data folder for a minute from then. s-counted is when all the messages
// had been counted as expired, or -1 if that never happened.
func BenchmarkOfflineExpiry(b *testing.B) { runOfflineExpiry(b, million, 20*time.Second, time.Minute) }

func TestOfflineExpiry(t *testing.T) { runOfflineExpiry(t, 300, 0, 0) }

func runOfflineExpiry(tb testing.TB, messages int, lifetime, watch time.Duration) {
	r := newRig(tb)
	s, random := r.newCodec(), rand.NewChaCha8([32]byte{})
	s.offlineFleet(1, s.topic)
	c, p := s.connect5(1, mqtt.Connect{CleanStart: true}), mqtt.Publish{Payload: make([]byte, 256), QoS: 1, ID: 1}
	defer c.Close()
	s.expect(c, mqtt.CONNACK)
	expiresAt := time.Now().Add(lifetime)
	inBatches(messages, func(int) {
		_, _ = random.Read(p.Payload)
		p.Topic, p.Properties = s.topic(0), p.Properties[:0].AddInt(mqtt.MessageExpiry, secondsUntil(expiresAt))
		s.out = p.Append(s.out[:0], mqtt.V5)
		s.write(c, s.out)
	}, func(int) { s.expect(c, mqtt.PUBACK) })
	built := r.diskMiB()

	time.Sleep(time.Until(expiresAt))
	counted := -1.0
	r.watchDisk(built, watch, func(elapsed time.Duration) {
		expired := r.Stats().Incidents["message_expired"]
		if counted < 0 && expired >= int64(messages) {
			counted = elapsed.Seconds()
		}
		r.report(float64(expired), "expired")
	})
	r.report(counted, "s-counted")
}

// secondsUntil returns the interval, of at least a second, that ends in the second after t if it starts now.
func secondsUntil(t time.Time) uint32 { return uint32(max(time.Until(t), 0)/time.Second) + 1 }
