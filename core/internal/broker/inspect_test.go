package broker

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// client returns what the admin API shows of a client id.
func (w *world) client(id string) adminapi.ClientDetail {
	w.Helper()
	w.flush()
	d, err := w.b.ClientAdmin().Find(w.Context(), id)
	w.must(err)
	return d
}

func (w *world) equal(got, want any) {
	w.Helper()
	if !reflect.DeepEqual(got, want) {
		w.Fatalf("got %+v, want %+v", got, want)
	}
}

// addOfflineSessions adds sessions without the cost of connecting them.
func (b *Broker) addOfflineSessions(n int) (ids []string) {
	for i := range n {
		id := fmt.Sprint("device-", i)
		sh := b.clients.lock(id)
		b.newClient(sh, id, 0).username = fmt.Sprint("user", i%7)
		sh.mu.Unlock()
		ids = append(ids, id)
	}
	return ids
}

func TestClientsComeInPagesByID(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	ids := append(w.b.addOfflineSessions(2000), "here")
	slices.Sort(ids)
	w.connect("here", User("anna", ""))
	list := func(q adminapi.ClientQuery) (got []string) {
		for {
			page, err := w.b.Clients(t.Context(), q)
			if err != nil {
				t.Fatal(err)
			}
			for _, c := range page.Clients {
				got = append(got, c.ID)
			}
			q.After = page.Next
			if q.After == "" {
				return got
			}
		}
	}
	for _, limit := range []int{7, 667, 2001, 5000} {
		w.equal(list(adminapi.ClientQuery{Limit: limit}), ids)
	}
	w.equal(list(adminapi.ClientQuery{Limit: 1, Search: "999"}), []string{"device-1999", "device-999"})
	w.equal(list(adminapi.ClientQuery{Limit: 1, Search: "nn"}), []string{"here"})
	w.equal(list(adminapi.ClientQuery{Limit: 1, State: adminapi.Connected}), []string{"here"})
	w.equal(list(adminapi.ClientQuery{Limit: 900, State: adminapi.Offline}), ids[:2000])
}

func BenchmarkClientsOfAMillion(b *testing.B) {
	broker := new(Broker)
	broker.clients.init()
	broker.addOfflineSessions(1_000_000)
	for name, q := range map[string]adminapi.ClientQuery{"first": {}, "middle": {After: "device-5"}, "search": {Search: "12345"}} {
		q.Limit = 100
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := broker.Clients(b.Context(), q); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestASessionInDetail(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		ids := w.sentEarly(1, 2)
		c := w.subscriber("c", "t", 1, Expiry(60), KeepAlive(30), With(mqtt.ReceiveMaximum, 2), Will("last", "", 0, nil), User("anna", "secret"))
		c.Subscribe("$share/g/jobs", 1)
		p := w.connect("p")
		for range 5 {
			p.Publish("t", "", 1)
		}
		c.Expect(ids.in(`PUBLISH t "" qos=1 id=1`, `PUBLISH t "" qos=1 id=2`)...)
		for range 3 {
			p.Publish("jobs", "", 1)
		}
		subscriptions := []adminapi.Subscription{{Filter: "$share/g/jobs", QoS: 1, GroupQueued: 3}, {Filter: "t", QoS: 1}}
		d := w.client("c")
		w.equal([]any{d.State, d.Username, d.Protocol, d.Listener, d.KeepAlive, d.WillTopic}, []any{"connected", "anna", "5", "test", uint16(30), "last"})
		w.equal([]any{d.Queued, d.Inflight, d.Subscriptions}, []any{int64(3), int64(2), subscriptions})

		w.advance(45 * time.Second)
		c.ExpectEnd("DISCONNECT 0x8D")
		p.Publish("t", "", 0)
		d = w.client("c")
		w.equal([]any{d.State, d.ExpiresAt.Sub(d.LastDisconnect.Time), d.Drops}, []any{"offline", time.Minute, map[string]int64{"offline": 1}})
		w.equal(d.LastDisconnect.Cause, "nothing came for 45s, 1.5 times the keep alive")

		left := d.LastDisconnect
		restart()
		d = w.client("c")
		w.equal([]any{d.LastDisconnect, d.OfflineSince}, []any{left, left.Time})
		w.equal([]any{d.Queued, d.Inflight, d.Subscriptions, w.stats().Queued}, []any{int64(3), int64(2), subscriptions, int64(8)})
		c = w.resume("c")
		for range 8 {
			c.Ack(mqtt.PUBACK, c.Next().ID)
		}
		c.ExpectNothing()
		w.flush()
		Eventually(w.T, "nothing is queued", func() bool { return w.stats().Queued == 0 })
		w.equal(w.client("c").Subscriptions[0].GroupQueued, int64(0))
	})
}

func TestDiagnosticsOutlastACleanSession(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "each node keeps its own diagnostics of a client id")
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{AuthorizeReceive: denySecrets, Authenticate: onLogin(func(c *hook.Client, _ *hook.Login) hook.Verdict {
			if c.Username == "mallory" {
				return hook.Deny("no").WithNote("on the list")
			}
			return hook.Allow()
		})})
		if _, err := w.b.Client("c"); !errors.Is(err, clientadmin.ErrNotFound) {
			w.Fatal(err)
		}
		c := w.subscriber("c", "#", 0)
		c.Send(c.Message("secret", "", 0), c.Message("open", "", 0))
		c.Receive(`open ""`)
		c.Disconnect()
		w.sendConnect(NewConnect("c", User("mallory", ""))).Expect("CONNACK 0x87")
		for _, state := range []string{"gone", "connected"} {
			d := w.client("c")
			w.equal([]any{d.State, d.LastDisconnect.Cause, d.LastRefusal.Cause, d.Drops},
				[]any{state, "the client disconnected", "on the list", map[string]int64{"receive_denied": 1}})
			w.connect("c")
		}
	})
}

func TestDiagnosticsOfGoneClientsAreBounded(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	for i := range 50_000 {
		w.b.recordRefusal(fmt.Sprint(i), disconnectInfo{1, "refused"})
	}
	for i := range w.b.clients.shards {
		w.equal(len(w.b.clients.shards[i].gone), maxGone)
	}
	w.equal(w.client("49999").LastRefusal.Cause, "refused")
}

func TestKick(t *testing.T) {
	t.Parallel()
	runVersions(t, func(w *world, version Option) {
		watcher := w.subscriber("watcher", "will", 0)
		c := w.connect("c", version, Persistent, Will("will", "gone", 0, nil))
		w.must(w.b.ClientAdmin().Kick(w.Context(), "c"))
		w.equal(w.client("c").LastDisconnect.Cause, "an operator has disconnected the client")
		c.ExpectEnd("DISCONNECT 0x98")
		watcher.Receive(`will "gone"`)
		if err := w.b.ClientAdmin().Kick(w.Context(), "c"); !errors.Is(err, clientadmin.ErrNotFound) {
			w.Fatal(err)
		}
		w.resume("c", version)
	})
}

func TestDeleteSession(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		ids := w.sentEarly(1)
		watcher := w.subscriber("watcher", "will", 0)
		delayed := Will("will", "gone", 0, Int(mqtt.WillDelay, 3600))
		online := w.subscriber("online", "t", 1, Persistent, delayed)
		w.cut(w.subscriber("offline", "t", 1, Persistent, delayed), "offline")
		watcher.Publish("t", "", 1)
		online.Expect(ids.in(`PUBLISH t "" qos=1 id=1`)...)
		for _, id := range []string{"online", "offline"} {
			w.must(w.b.ClientAdmin().DeleteSession(w.Context(), id))
			watcher.Receive(`will "gone"`)
			if err := w.b.ClientAdmin().DeleteSession(w.Context(), id); !errors.Is(err, clientadmin.ErrNotFound) {
				w.Fatal(err)
			}
		}
		online.ExpectEnd("DISCONNECT 0x98")
		w.equal([]int64{w.stats().Queued, w.stats().SessionsExpired}, []int64{0, 0})
		restart()
		w.connect("online", Persistent).ExpectNothing()
		w.connect("offline", Persistent).ExpectNothing()
	})
}

func TestBrowseAndDeleteRetained(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	c := w.connect("c")
	topics := []string{"$x/1", "/a", "a", "a-b", "a/", "a/1", "a/2/x", "a/2/y", "温度"}
	for _, topic := range topics {
		c.Retain(topic, "value", 1)
	}
	list := func(filter string) (got []string) {
		for q := (adminapi.RetainedQuery{Filter: filter, Limit: 2, MaxPayload: 3}); ; {
			page, err := w.b.Retained(w.Context(), q)
			w.must(err)
			for _, m := range page.Messages {
				got = append(got, m.Topic)
				w.equal(m.Payload, adminapi.Payload{Payload: "val", Size: 5, Truncated: true})
			}
			q.From = page.Next
			if q.From == "" {
				return got
			}
		}
	}
	level := func(prefix string) (got []string) {
		for q := (adminapi.TreeQuery{Prefix: prefix, Limit: 2}); ; {
			page, err := w.b.RetainedTree(w.Context(), q)
			w.must(err)
			for _, e := range page.Entries {
				got = append(got, e.Level+":"+e.Prefix)
			}
			q.From = page.Next
			if q.From == "" {
				return got
			}
		}
	}
	w.equal(list("#"), topics[1:])
	w.equal(list("a/+"), []string{"a/", "a/1"})
	w.equal(level(""), []string{"$x:$x/", ":/", "a:", "a-b:", "a:a/", "温度:"})
	w.equal(level("a/"), []string{":", "1:", "2:a/2/"})

	c.SubscribeWith(mqtt.Subscription{Filter: "#", RetainHandling: mqtt.SendNoRetained}, nil)
	deleted, err := w.b.DeleteRetained(w.Context(), "a/#")
	w.must(err)
	c.ExpectNothing()
	w.crash()
	w.start()
	w.equal([]any{deleted, list("#"), w.stats().Retained}, []any{5, []string{"/a", "a-b", "温度"}, int64(4)})
}

func TestDeliveryLatencyIncludesTheWaitForTheDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		s, p := w.subscriber("s", "t", 1, Persistent), w.connect("p")
		w.disk.stall()
		p.Send(p.Message("t", "", 2))
		Eventually(w.T, "the message is read", func() bool { return w.stats().MessagesReceived == 1 })
		w.advance(40 * time.Millisecond)
		w.disk.resume()
		s.Receive(`t "" qos=1 id=1`)
		w.awaitLoops()
		delivery, commit := w.b.Latencies()
		w.equal([]any{delivery.Count(), delivery.Sum.Round(time.Millisecond), commit.Count() > 0}, []any{uint64(1), 40 * time.Millisecond, true})
	})
}
