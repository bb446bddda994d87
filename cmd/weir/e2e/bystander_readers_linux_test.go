package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// readTime is how long the bystander is measured while other clients' reads go on.
const readTime = 3 * time.Second

// publishMany publishes n messages at QoS 1, in batches, and waits for their acknowledgements.
func (r *bystanderRun) publishMany(c *Client, n int, message func(i int) *mqtt.Publish) {
	const batch = 1000
	for first := 0; first < n; first += batch {
		var packets Raw
		count := min(batch, n-first)
		for i := range count {
			p := message(first + i)
			p.QoS, p.ID = 1, uint16(i+1)
			packets = p.Append(packets, c.Version)
		}
		if err := request(c, packets, slices.Repeat([]string{"PUBACK *"}, count)...); err != nil {
			r.b.Fatal(err)
		}
	}
}

// retainMany retains a payload on each of 100,000 topics. An empty payload deletes their messages.
func (r *bystanderRun) retainMany(payload string) {
	c := r.Connect("retainer")
	r.publishMany(c, 100_000, func(i int) *mqtt.Publish {
		return &mqtt.Publish{Topic: fmt.Appendf(nil, "site/%d/state", i), Payload: []byte(payload), Retain: true}
	})
	c.Disconnect()
}

// measureScans has each client subscribe to the filters, and disconnect after readTime.
func (r *bystanderRun) measureScans(clients []*Client, filters ...string) {
	p := &mqtt.Subscribe{ID: 1}
	for _, filter := range filters {
		p.Subscriptions = append(p.Subscriptions, mqtt.Subscription{Filter: filter})
	}
	r.measure(func() {
		for _, c := range clients {
			c.Send(p)
		}
		time.Sleep(readTime)
		for _, c := range clients {
			c.Cut()
		}
	})
}

// 1,000 clients subscribe to a filter that matches none of 100,000 retained topics, but has to look at each.
func BenchmarkBystanderOfRetainedScans(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.retainMany("value")
		r.measureScans(r.connectMany("scanner", 1000*r.times), "+/+/nomatch")
	})
}

// As above, but the retained messages have just been deleted, so their keys are still in Pebble.
func BenchmarkBystanderOfScansOverDeletedTopics(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.retainMany("value")
		r.retainMany("")
		r.measureScans(r.connectMany("scanner", 1000*r.times), "site/#")
	})
}

// Each client subscribes to 10,000 filters that have to look at each of 100,000 retained topics.
func BenchmarkBystanderOfManyScansOfOneClient(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.retainMany("value")
		var filters []string
		for i := range 10_000 {
			filters = append(filters, fmt.Sprint("+/+/nomatch", i))
		}
		r.measureScans(r.connectMany("scanner", r.times), filters...)
	})
}

// 100 clients resume their sessions at once, and each reads a backlog of 2,000 messages.
func BenchmarkBystanderOfBacklogs(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		const backlog = 2000
		r.Start()
		clients := r.connectMany("device", 100*r.times, Persistent)
		for _, c := range clients {
			c.Subscribe("news", 1)
			c.Disconnect()
		}
		r.publishMany(r.Connect("publisher"), backlog, func(int) *mqtt.Publish {
			return &mqtt.Publish{Topic: []byte("news"), Payload: []byte("value")}
		})
		r.measure(func() {
			for i := range clients {
				clients[i] = r.resume(fmt.Sprint("device", i))
			}
			r.inParallel(clients, func(_ int, c *Client) error { return receiveMany(c, backlog, nil) })
		})
	})
}

// resume connects a client, and expects its persistent session to be present.
func (r *bystanderRun) resume(id string, options ...Option) *Client {
	c := r.SendConnect(id, append(options, Persistent)...)
	c.Expect("CONNACK 0x00 present")
	return c
}

// receiveMany reads n messages, and acknowledges them in batches. check may be nil.
func receiveMany(c *Client, n int, check func(i int, p *mqtt.Publish) error) error {
	var acks Raw
	for i := range n {
		p, err := c.TryNext()
		if err == nil && check != nil {
			err = check(i, &p.Publish)
		}
		if err != nil {
			return err
		}
		acks = (&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID}).Append(acks, c.Version)
		if i%100 == 99 || i == n-1 {
			if err := c.TrySend(acks); err != nil {
				return err
			}
			acks = acks[:0]
		}
	}
	return nil
}

// A shared subscription holds 100,000 messages for a member that is offline. Another member gets its own messages meanwhile,
// also after it has reconnected and after the broker has been killed. The first member then returns.
func BenchmarkBystanderOfHeldMessages(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		acl := filepath.Join(r.b.TempDir(), "acl")
		if err := os.WriteFile(acl, []byte("pattern readwrite %u/#\n"), 0o600); err != nil {
			r.b.Fatal(err)
		}
		r.Args, r.login = append(r.Args, "--acl-file", acl), []Option{User("bystander", "")}
		r.Start()
		held, asA, asB := 100_000*r.times, User("a", ""), User("b", "")
		for _, user := range []string{"a", "b"} {
			c := r.Connect(user, Persistent, User(user, ""))
			c.Subscribe("$share/ingest/+/t", 1)
			c.Disconnect()
		}
		member := r.resume("b", asB)
		timeOwnMessage := func(unit string) {
			began := time.Now()
			publisher := r.Connect("publisher-b", asB)
			publisher.Publish("b/t", "own", 1)
			member.Receive(`b/t "own" qos=1 id=*`)
			r.b.ReportMetric(float64(time.Since(began).Microseconds())/1000, unit)
			publisher.Disconnect()
			member.Disconnect()
		}
		r.publishMany(r.Connect("publisher-a", asA), held, func(i int) *mqtt.Publish {
			return &mqtt.Publish{Topic: []byte("a/t"), Payload: fmt.Append(nil, i)}
		})
		timeOwnMessage("member-ms")
		member = r.resume("b", asB)
		timeOwnMessage("reconnected-ms")
		r.Kill()
		r.Start()
		r.measure(func() {
			member = r.resume("b", asB)
			timeOwnMessage("restarted-ms")
			r.b.ReportMetric(float64(measureUsage(r.Server).heap>>20), "heap-MiB")
			err := receiveMany(r.resume("a", asA), held, func(i int, p *mqtt.Publish) error {
				if got := string(p.Payload); got != fmt.Sprint(i) {
					return fmt.Errorf("got message %s, want %d", got, i)
				}
				return nil
			})
			if err != nil {
				r.b.Error(err)
			}
		})
	})
}
