package e2e

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// floodTime is how long the publishers of a flood send at full speed.
const floodTime = 3 * time.Second

// flood has publishers repeat a message at full speed, whatever the broker answers. They use MQTT 3.1.1, which has no
// Receive Maximum to obey.
func (r *bystanderRun) flood(publishers int, m mqtt.Publish) {
	var batch []byte
	for id := uint16(1); len(batch) < 64<<10; id++ {
		m.ID = id * uint16(m.QoS)
		batch = m.Append(batch, mqtt.V311)
	}
	clients := r.connectMany("publisher", publishers, Version(mqtt.V311))
	r.measure(func() {
		end := time.Now().Add(floodTime)
		r.inParallel(clients, func(_ int, c *Client) error {
			discardInput(c)
			for err := c.SetWriteDeadline(end); err == nil; {
				_, err = c.Write(batch)
			}
			reset(c)
			return nil
		})
	})
}

// discardInput reads all that the broker sends, until the connection is closed.
func discardInput(c *Client) {
	go func() {
		_ = c.SetReadDeadline(time.Time{})
		_, _ = io.Copy(io.Discard, c.Conn)
	}()
}

func message(size int, qos mqtt.QoS) mqtt.Publish {
	return mqtt.Publish{Topic: []byte("news"), Payload: []byte(strings.Repeat("n", size)), QoS: qos}
}

// addOfflineSessions stores n sessions that subscribe to the topic of message.
func (r *bystanderRun) addOfflineSessions(n int) {
	const together = 500
	for first := 0; first < n; first += together {
		var clients []*Client
		for i := first; i < min(first+together, n); i++ {
			c := r.SendConnect(fmt.Sprint("offline", i), Persistent)
			c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: "news", QoS: 1}}})
			clients = append(clients, c)
		}
		for _, c := range clients {
			c.Expect("CONNACK 0x00", "SUBACK 0x01")
			reset(c)
		}
	}
}

// 100 publishers send small QoS 0 messages at full speed.
func BenchmarkBystanderOfManyPublishers(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		subscriber := r.Connect("subscriber")
		subscriber.Subscribe("news", 0)
		discardInput(subscriber)
		r.flood(100*r.times, message(16, 0))
	})
}

// One publisher sends at full speed to 1,000 connected subscribers.
func BenchmarkBystanderOfAWideFanout(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		for _, c := range r.connectMany("subscriber", 1000*r.times) {
			c.Subscribe("news", 0)
			discardInput(c)
		}
		r.flood(1, message(64, 0))
	})
}

// Ten publishers send small messages at full speed, which are stored for an offline session.
func BenchmarkBystanderOfStoredMessages(b *testing.B) { benchmarkStoredFlood(b, 10, message(64, 1)) }

// Two publishers do the same with the largest messages.
func BenchmarkBystanderOfLargeMessages(b *testing.B) { benchmarkStoredFlood(b, 2, message(15<<20, 1)) }

// Ten publishers do the same with retained messages.
func BenchmarkBystanderOfRetainedMessages(b *testing.B) {
	m := message(64, 1)
	m.Retain = true
	benchmarkStoredFlood(b, 10, m)
}

func benchmarkStoredFlood(b *testing.B, publishers int, m mqtt.Publish) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.addOfflineSessions(1)
		r.flood(publishers*r.times, m)
	})
}

// One publisher sends at full speed to 2,000 offline sessions.
func BenchmarkBystanderOfAnOfflineFanout(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.addOfflineSessions(2000 * r.times)
		r.flood(1, message(64, 1))
	})
}

// Two offline sessions that share a backlog of 50,000 messages are ended by clean starts.
func BenchmarkBystanderOfDiscardedBacklogs(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.addOfflineSessions(2)
		publisher := r.Connect("publisher")
		for range 50 * r.times {
			var packets Raw
			for range 1000 {
				packets = publisher.Message("news", "value", 1).Append(packets, publisher.Version)
			}
			publisher.Send(packets)
			for range 1000 {
				publisher.Expect("PUBACK *")
			}
		}
		r.measure(func() {
			r.connectMany("offline", 2)
			time.Sleep(floodTime) // the store frees the messages afterwards
		})
	})
}
