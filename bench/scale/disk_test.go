package scale

import (
	"encoding/binary"
	"io/fs"
	"math/rand/v2"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// BenchmarkStart stores a million sessions, each with a subscription and a queued message. It times
// a start, until the last session's message is delivered.
func BenchmarkStart(b *testing.B) { runStart(b, million) }

func TestStart(t *testing.T) { runStart(t, 1000) }

func runStart(tb testing.TB, n int) {
	r := newRig(tb)
	s, conns := r.newCodec(), make([]net.Conn, batch)
	inBatches(n, func(i int) { conns[i%batch] = s.join(i, true) }, func(i int) {
		s.joined(conns[i%batch])
		r.must(conns[i%batch].Close())
	})
	c := s.connect(n, false)
	s.expect(c, mqtt.CONNACK)
	inBatches(n, func(i int) { s.tell(c, i, false) }, func(int) { s.expect(c, mqtt.PUBACK) })
	r.stop()
	c, conns = nil, nil
	resetPeak()

	began := time.Now()
	r.start()
	c = s.connect(n-1, true)
	s.expect(c, mqtt.CONNACK)
	s.expect(c, mqtt.PUBLISH)
	r.report(time.Since(began).Seconds(), "s-start")
	r.reportPeak("started")
	if stats := r.Stats(); stats.Sessions != int64(n) || stats.Subscriptions != int64(n) {
		tb.Errorf("%+v", stats)
	}
}

// BenchmarkBacklog queues 5 GB of incompressible 1,000-byte messages for ten offline sessions, and
// lets them read it all. It then waits up to two minutes for the disk space to be reclaimed.
func BenchmarkBacklog(b *testing.B) { runBacklog(b, 5*million, 2*time.Minute) }

func TestBacklog(t *testing.T) { runBacklog(t, 2000, 0) }

func runBacklog(tb testing.TB, messages int, timeout time.Duration) {
	const sessions = 10
	resetPeak()
	r := newRig(tb)
	conns, s := r.fleet(sessions, true), r.newCodec()
	r.closeAll(conns)

	began, random := time.Now(), rand.NewChaCha8([32]byte{})
	c, p := s.connect(sessions, false), mqtt.Publish{Payload: make([]byte, 1000), QoS: 1, ID: 1}
	s.expect(c, mqtt.CONNACK)
	inBatches(messages, func(i int) {
		_, _ = random.Read(p.Payload)
		binary.BigEndian.PutUint64(p.Payload, uint64(i))
		p.Topic = s.topic(i % sessions)
		s.publish(c, &p)
	}, func(int) { s.expect(c, mqtt.PUBACK) })
	r.report(time.Since(began).Seconds(), "s-build")
	r.report(r.diskMiB(), "disk-MiB-built")
	r.reportPeak("built")

	began = time.Now()
	for i := range conns {
		conns[i] = s.connect(i, true)
		s.expect(conns[i], mqtt.CONNACK)
	}
	for i := range messages {
		if got := binary.BigEndian.Uint64(s.expect(conns[i%sessions], mqtt.PUBLISH).Payload); got != uint64(i) {
			tb.Fatalf("message %d came in the place of %d", got, i)
		}
	}
	r.report(time.Since(began).Seconds(), "s-drain")
	for began = time.Now(); r.diskMiB() > 150 && time.Since(began) < timeout; {
		time.Sleep(time.Second)
	}
	r.report(time.Since(began).Seconds(), "s-reclaim")
	r.report(r.diskMiB(), "disk-MiB-drained")
	r.reportPeak("drained")
}

// diskMiB returns the size of the data folder. It skips files that are deleted during the walk.
func (r *rig) diskMiB() (size float64) {
	r.must(filepath.Walk(r.dir, func(_ string, info fs.FileInfo, _ error) error {
		if info != nil {
			size += float64(info.Size()) / (1 << 20)
		}
		return nil
	}))
	return size
}
