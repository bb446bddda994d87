package broker

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

const ingest = "$share/ingest/+/#"

// ownTopics lets a user receive the topics whose first level contains the user's name.
func ownTopics(_ context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
	if level, _, _ := strings.Cut(a.Topic, "/"); !strings.Contains(level, c.Username) {
		return hook.Deny("another user's topic"), nil
	}
	return hook.Pass(), nil
}

// runWithOwnTopics runs a test on the memory driver, with hooks that answer on the event loops and with hooks that do not.
func runWithOwnTopics(t *testing.T, test func(*world), tweaks ...func(*Limits)) {
	t.Helper()
	for _, over := range []string{"memory", "memory/cluster"} {
		for name, inline := range map[string]hook.Kind{"inline": ^hook.Events, "blocking": 0} {
			if over == "memory" || runsOnCluster(t) {
				t.Run(over+"/"+name, func(t *testing.T) {
					w := newWorld(t, over, tweaks...)
					w.inline = inline
					w.install(allowAnyone, hook.Hooks{AuthorizeReceive: ownTopics})
					w.advance(time.Second) // the groups see the new plugins
					test(w)
				})
			}
		}
	}
}

// member connects a user, under its own name as the client id, and joins the group.
func (w *world) member(user string, options ...Option) *Client {
	w.Helper()
	return w.subscriber(user, ingest, 1, append(options, User(user, ""))...)
}

// numbered returns a payload of about a KiB, so that a few hundred messages fill several pages.
func numbered(i int) string { return fmt.Sprintf("%-1000d", i) }

func numberOf(p Packet) int {
	n, _ := strconv.Atoi(strings.TrimSpace(string(p.Publish.Payload)))
	return n
}

// receiveNumbers expects and acknowledges the messages with the numbers from first up to end.
func (w *world) receiveNumbers(c *Client, topic string, first, end int) {
	w.Helper()
	for i := first; i < end; i++ {
		p := c.Expect("PUBLISH " + topic + " (1000 bytes) qos=1 id=*")
		if numberOf(p) != i {
			w.Fatalf("got message %d on %s, want %d", numberOf(p), topic, i)
		}
		c.Ack(mqtt.PUBACK, p.ID)
	}
}

func (w *world) awaitStored(want int64) {
	w.Helper()
	Eventually(w.T, fmt.Sprint(want, " messages are stored"), func() bool {
		w.flush()
		return w.b.store.Queued() == want
	})
}

func TestMessagesForAnOfflineMemberDoNotStopItsGroup(t *testing.T) {
	t.Parallel()
	const count = 300
	runWithOwnTopics(t, func(w *world) {
		w.member("a", Persistent).Disconnect()
		b, p := w.member("b", Persistent), w.connect("p")
		w.flood(p, 2*count, func(i int) *mqtt.Publish { return p.Message([]string{"a/t", "b/t"}[i%2], numbered(i/2), 1) })
		w.receiveNumbers(b, "b/t", 0, count)
		w.awaitLog("shared_held", "a/t")
		b.Disconnect()

		restarts["crash"](w)
		b, p = w.resume("b", User("b", "")), w.connect("p")
		p.Publish("b/t", numbered(count), 1)
		w.receiveNumbers(b, "b/t", count, count+1)

		a := w.resume("a", User("a", ""), With(mqtt.ReceiveMaximum, 10))
		if w.testCluster != nil { // the messages may come from several partitions, in any order
			received := map[int]bool{}
			for range count {
				p := a.Expect("PUBLISH a/t (1000 bytes) qos=1 id=*")
				received[numberOf(p)] = true
				a.Ack(mqtt.PUBACK, p.ID)
			}
			w.equal(len(received), count)
		} else {
			p.Publish("a/t", numbered(count), 1)
			w.receiveNumbers(a, "a/t", 0, count+1)
		}
		w.awaitStored(0)
		a.ExpectNothing()
		b.ExpectNothing()
	})
}

func TestAFullMemberDoesNotStopItsGroup(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "a cluster keeps no order within a group")
	for name, kind := range map[string]Option{"clean": CleanStart, "persistent": Persistent} {
		t.Run(name, func(t *testing.T) {
			runWithOwnTopics(t, func(w *world) {
				a, b, p := w.member("a", kind, With(mqtt.ReceiveMaximum, 1)), w.member("b", kind), w.connect("p")
				for i := range 5 {
					p.Publish("a/t", numbered(i), 1)
					p.Publish("x/t", "", 1)
					p.Publish("b/t", numbered(i), 1)
					w.receiveNumbers(b, "b/t", i, i+1)
				}
				w.receiveNumbers(a, "a/t", 0, 5)
				Eventually(w.T, "the group is empty", func() bool { return w.groupOf("a", ingest).Queued() == 0 })
				w.expectCount("group_unreadable", 5)
				w.expectCount("shared_held", 0)
			})
		})
	}
}

func TestAMessageThatIsTooLargeForTheFreeMembersDoesNotStopItsGroup(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	busy, p := w.member("busy", With(mqtt.ReceiveMaximum, 1)), w.connect("p")
	p.Publish("t", numbered(0), 1)
	small := w.member("small", With(mqtt.MaximumPacketSize, 40))
	p.Publish("t", numbered(1), 1)
	p.Publish("t", "small", 1)
	small.Receive(`t "small" qos=1 id=*`)

	// The held message moves to disk when the first persistent member joins.
	w.member("late", Persistent, With(mqtt.MaximumPacketSize, 40))
	w.awaitStored(1)
	w.receiveNumbers(busy, "t", 0, 2)
	w.awaitStored(0)
}

func TestAPendingVerdictStopsOnlyItsMember(t *testing.T) {
	t.Parallel()
	for qos, suffix := range []string{"", " qos=1 id=*"} {
		w, down := newWorld(t, "memory"), newGate()
		w.install(allowAnyone, hook.Hooks{AuthorizeReceive: func(ctx context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
			if c.Username == "a" {
				down.wait()
			}
			return ownTopics(ctx, c, a)
		}})
		a, b, p := w.member("a"), w.member("b"), w.connect("p")
		for _, topic := range []string{"a/1", "b/1", "a/2", "b/2"} {
			p.Publish(topic, "", mqtt.QoS(qos))
		}
		b.Receive(`b/1 ""`+suffix, `b/2 ""`+suffix)
		close(down.opened)
		a.Receive(`a/1 ""`+suffix, `a/2 ""`+suffix)
	}
}

func TestASlowVerdictForAnOfflineMemberDoesNotStopItsGroup(t *testing.T) {
	t.Parallel()
	w, slow := newWorld(t, "memory"), newGate()
	w.install(allowAnyone, hook.Hooks{AuthorizeReceive: func(ctx context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
		if c.Username == "a" {
			slow.wait()
		}
		return ownTopics(ctx, c, a)
	}})
	w.advance(time.Second)
	w.member("a", Persistent).Disconnect()
	b, p := w.member("b"), w.connect("p")
	for _, topic := range []string{"x/1", "a/1", "b/1"} {
		p.Publish(topic, "", 1)
	}
	Eventually(w.T, "both messages are held", func() bool {
		w.advance(10 * time.Millisecond)
		return w.stats().Incidents["shared_held"] == 2
	})
	b.Receive(`b/1 "" qos=1 id=*`)
	close(slow.opened)
	w.awaitStored(1)
	w.resume("a", User("a", "")).Receive(`a/1 "" qos=1 id=*`)
}

func TestHeldMessagesExpireAndAreTrimmed(t *testing.T) {
	t.Parallel()
	// The limit has 8 bytes to spare for each message, which in a cluster also lists the partitions that have tried it.
	const kept, size = 120, 1000 + len("a/t") + 64
	runWithOwnTopics(t, func(w *world) {
		w.member("a", Persistent).Disconnect()
		b, p := w.member("b", Persistent), w.connect("p")
		minute := mqtt.Properties{}.AddInt(mqtt.MessageExpiry, 60)
		w.flood(p, 100, func(i int) *mqtt.Publish {
			if i%2 == 0 {
				return p.Message("a/t", numbered(0), 1, minute)
			}
			return p.Message("a/t", numbered(i/2), 1)
		})
		p.Publish("b/t", "", 1)
		b.Receive(`b/t "" qos=1 id=*`)
		w.awaitStored(100)
		w.advance(61 * time.Second)
		w.awaitStored(50)

		w.flood(p, 450, func(i int) *mqtt.Publish { return p.Message("a/t", numbered(50+i), 1) })
		w.awaitStored(kept)
		w.receiveNumbers(w.resume("a", User("a", "")), "a/t", 500-kept, 500)
	}, func(l *Limits) { l.MaxBacklog = kept * int64(size+8) })
}

func TestHeldMessagesEndWithTheLastMemberThatMayReceiveThem(t *testing.T) {
	t.Parallel()
	runWithOwnTopics(t, func(w *world) {
		w.member("a", Persistent).Disconnect()
		b, p := w.member("b", Persistent), w.connect("p")
		w.flood(p, 300, func(i int) *mqtt.Publish { return p.Message("a/t", numbered(i), 1) })
		p.Publish("b/t", "", 1)
		b.Receive(`b/t "" qos=1 id=*`)
		w.connect("a", User("a", "")).Disconnect()
		Eventually(w.T, "the messages are dropped", func() bool {
			w.advance(time.Second)
			return w.stats().Incidents["group_unreadable"] == 300
		})
		w.awaitStored(0)
	})
}

func TestManyHeldMessagesCostAMemberThatReconnectsNothing(t *testing.T) {
	t.Parallel()
	const count = 2000
	w := newWorld(t, "memory")
	var asked atomic.Int64
	w.inline = ^hook.Events
	w.install(allowAnyone, hook.Hooks{AuthorizeReceive: func(ctx context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
		asked.Add(1)
		if role, _ := c.Attributes.Get("role"); role == "spy" {
			return hook.Pass(), nil
		}
		return ownTopics(ctx, c, a)
	}})
	w.advance(time.Second)
	w.member("a", Persistent).Disconnect()
	b, p := w.member("b", Persistent), w.connect("p")
	w.flood(p, count, func(i int) *mqtt.Publish { return p.Message("a/t", numbered(i), 1) })
	p.Publish("b/t", "", 1)
	b.Receive(`b/t "" qos=1 id=*`)
	b.Disconnect()
	if used := w.b.env.Budget.Used(); used > 2*int64(w.b.env.Budget.Page()) {
		t.Errorf("the group has %d bytes in memory", used)
	}

	asked.Store(0)
	b = w.resume("b", User("b", ""))
	p.Publish("b/t", "", 1)
	b.Receive(`b/t "" qos=1 id=*`)
	b.Disconnect()
	if asked.Load() > 10 {
		t.Errorf("the hook was called %d times", asked.Load())
	}
	w.receiveNumbers(w.resume("b", User("b", "spy")), "a/t", 0, count)
}

// Members with overlapping rights read at random speeds, so their cursors cross and the group reads pages from disk while other
// members take and acknowledge messages.
func TestEachHeldMessageIsDeliveredOnceAndInOrder(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "a cluster keeps no order within a group")
	const count = 2400
	runWithOwnTopics(t, func(w *world) {
		users := []string{"a", "b", "c", "d"}
		levels := []string{"a", "b", "c", "d", "ab", "ac", "bcd", "x"}
		random, p := rand.New(rand.NewPCG(1, 2)), w.connect("p")
		arrived := make(chan int, 2*count)
		var readers []func()
		for i, user := range users {
			c := w.member(user, []Option{Persistent, CleanStart}[i%2], With(mqtt.ReceiveMaximum, uint32(1+3*i)))
			readers = append(readers, func() {
				for last := -1; ; {
					packet, err := c.TryNext()
					if err != nil {
						return
					}
					if numberOf(packet) <= last {
						w.Errorf("%s got message %d after %d", user, numberOf(packet), last)
					}
					last = numberOf(packet)
					_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBACK, ID: packet.ID})
					arrived <- last
				}
			})
		}
		missing := map[int]bool{}
		for i, read := range readers { // each member begins to read later than the one before
			w.flood(p, count/len(readers), func(n int) *mqtt.Publish {
				n, level := n+i*count/len(readers), levels[random.IntN(len(levels))]
				if level != "x" {
					missing[n] = true
				}
				return p.Message(level+"/t", numbered(n), 1)
			})
			go read()
		}
		Eventually(w.T, "all messages have arrived", func() bool {
			for len(arrived) > 0 {
				n := <-arrived
				if !missing[n] {
					w.Fatalf("message %d has arrived twice, or at a member that may not receive it", n)
				}
				delete(missing, n)
			}
			return len(missing) == 0
		})
		w.awaitStored(0)
	})
}
