package scale

import (
	"testing"

	"github.com/weirmq/weir/core/mqtt"
)

// BenchmarkOfflineBroadcast sends 20 messages, one at a time, to 5,000 and to 50,000 offline sessions. It compares the
// CPU time up to the last PUBACK ("acked"), and up to the end of the background work that follows ("idle").
func BenchmarkOfflineBroadcast(b *testing.B) {
	fewAcked, fewIdle := runOfflineBroadcast(b, 5000)
	manyAcked, manyIdle := runOfflineBroadcast(b, 50_000)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(fewAcked.cpuSeconds, "cpu-s-acked-few")
	b.ReportMetric(manyAcked.cpuSeconds, "cpu-s-acked-many")
	b.ReportMetric(manyAcked.cpuSeconds/fewAcked.cpuSeconds, "many/few-acked")
	b.ReportMetric(fewIdle.cpuSeconds, "cpu-s-idle-few")
	b.ReportMetric(manyIdle.cpuSeconds, "cpu-s-idle-many")
	b.ReportMetric(manyIdle.cpuSeconds/fewIdle.cpuSeconds, "many/few-idle")
	b.ReportMetric(fewIdle.writtenMiB, "written-MiB-few")
	b.ReportMetric(manyIdle.writtenMiB, "written-MiB-many")
}

func TestOfflineBroadcast(t *testing.T) { runOfflineBroadcast(t, 100) }

func runOfflineBroadcast(tb testing.TB, sessions int) (acked, idle usage) {
	const messages = 20
	r := newRig(tb)
	defer r.stop()
	s, topic := r.newCodec(), []byte("fleet/config")
	s.offlineFleet(sessions, func(int) []byte { return topic })
	c := s.connect(sessions, false)
	defer c.Close()
	s.expect(c, mqtt.CONNACK)
	r.awaitIdle()

	start := r.usage()
	for range messages {
		s.publish(c, &mqtt.Publish{Topic: topic, Payload: reading, QoS: 1, ID: 1})
		s.expect(c, mqtt.PUBACK)
	}
	acked = r.usage().since(start)
	idle = r.awaitIdle().since(start)

	c = s.connect(sessions-1, true)
	defer c.Close()
	s.expect(c, mqtt.CONNACK)
	for range messages {
		s.expect(c, mqtt.PUBLISH)
	}
	return acked, idle
}
