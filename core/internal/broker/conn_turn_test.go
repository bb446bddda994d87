package broker

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// shortenTurns makes every turn end at the first look at the clock.
func (w *world) shortenTurns() {
	for _, node := range w.nodes() {
		node.clock.step.Store(int64(turnTime))
	}
}

// connectOnOneLoop connects n clients that all share an event loop.
func (w *world) connectOnOneLoop(n int) (clients []*Client) {
	byLoop := map[*worker][]*Client{}
	for i := 0; len(clients) < n; i++ {
		id := fmt.Sprint("client", i)
		c := w.connect(id)
		sh := w.b.clients.lock(id)
		loop := sh.clients[id].conn.w
		sh.mu.Unlock()
		byLoop[loop] = append(byLoop[loop], c)
		clients = byLoop[loop]
	}
	return clients
}

func TestAClientDoesNotWaitForAllTheWorkOfOthers(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "the clients must share an event loop")
	run(t, func(w *world) {
		const burst = 100
		clients := w.connectOnOneLoop(3)
		busy, bystander := clients[:2], clients[2]
		started, sent := make(chan struct{}), make(chan struct{})
		holdLoop := sync.OnceFunc(func() {
			close(started)
			<-sent
		})
		order := make(chan string, 2*burst+1)
		w.inline = hook.AuthorizePublish
		w.install(hook.Hooks{AuthorizePublish: func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
			holdLoop()
			order <- strings.Clone(a.Topic)
			return hook.Allow(), nil
		}})
		w.shortenTurns()
		for _, c := range busy {
			c.Send(slices.Repeat([]Appender{c.Message("busy", "m", 0)}, burst)...)
			<-started
		}
		bystander.Send(bystander.Message("bystander", "m", 0))
		close(sent)
		for _, c := range clients {
			c.ExpectNothing()
		}
		w.equal(len(order), 2*burst+1)
		for waited := 0; <-order != "bystander"; waited++ {
			if waited == burst/2 {
				w.Fatalf("the bystander waited for more than %d messages", waited)
			}
		}
	})
}

var deepTopic = strings.Repeat("a/", 199) + "a"

// deepFilters returns a SUBSCRIBE of n different filters that match deepTopic. Finding 100 of them is a long search.
func deepFilters(n int, qos mqtt.QoS) (p *mqtt.Subscribe, suback string) {
	p = &mqtt.Subscribe{ID: 1}
	for i := range n {
		filter := strings.NewReplacer("0", "a/", "1", "+/").Replace(fmt.Sprintf("%010b", i)) + strings.Repeat("a/", 189) + "+"
		p.Subscriptions = append(p.Subscriptions, mqtt.Subscription{Filter: filter, QoS: qos})
	}
	return p, "SUBACK" + strings.Repeat(fmt.Sprintf(" 0x%02X", uint8(qos)), n)
}

func TestMessagesKeepTheirOrderAroundLongSearches(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		s := w.subscriber("s", "short", 0)
		subscribe, suback := deepFilters(200, 0)
		s.Send(subscribe)
		s.Expect(suback)
		w.shortenTurns()
		p := w.connect("p", Will(deepTopic, "will", 0, nil))
		retained := p.Message(deepTopic, "3", 1)
		retained.Retain = true
		p.Send(p.Message(deepTopic, "1", 0), p.Message("short", "2", 1), retained, p.Message("short", "4", 0), p.Message(deepTopic, "5", 2))
		p.Expect("PUBACK *", "PUBACK *", "PUBREC *")
		p.Cut()
		s.Receive(deepTopic+` "1"`, `short "2"`, deepTopic+` "3"`, `short "4"`, deepTopic+` "5"`, deepTopic+` "will"`)
		s.ExpectNothing()
	})
}

func TestTheTurnQueueGoesOnWhenAConnectionInItEnds(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "the clients must share an event loop")
	run(t, func(w *world) {
		s := w.connect("s")
		subscribe, suback := deepFilters(200, 0)
		s.Send(subscribe)
		s.Expect(suback)
		clients := w.connectOnOneLoop(3)
		w.shortenTurns()
		for _, c := range clients[:2] {
			c.Send(c.Message(deepTopic+"b", "m", 0), Raw{0, 0})
		}
		clients[2].Publish(deepTopic, "m", 1)
		for _, c := range clients[:2] {
			c.ExpectEnd("DISCONNECT 0x81")
		}
	})
}

func TestNoMessagePrecedesTheSubackOfManyFilters(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]Option{"clean": CleanStart, "persistent": Persistent} {
		t.Run(name, func(t *testing.T) {
			run(t, func(w *world) {
				const count = 20 * filtersPerPart
				p, s := w.connect("p"), w.connect("s", kind)
				p.Retain("t/0", "first", 1)
				subscribe, unsubscribe := &mqtt.Subscribe{ID: 1}, &mqtt.Unsubscribe{ID: 2}
				for i := range count {
					options := mqtt.Subscription{Filter: fmt.Sprint("t/", i), RetainHandling: mqtt.SendNoRetained}
					if i == 0 {
						options.RetainHandling = mqtt.SendRetained
					}
					subscribe.Subscriptions, unsubscribe.Filters = append(subscribe.Subscriptions, options), append(unsubscribe.Filters, options.Filter)
				}
				w.shortenTurns()
				s.Send(subscribe)
				s.Expect("SUBACK" + strings.Repeat(" 0x00", count))
				s.Receive(`t/0 "first" retain`)
				p.Publish(fmt.Sprint("t/", count-1), "last", 1)
				s.Receive(fmt.Sprintf(`t/%d "last"`, count-1))
				s.Send(unsubscribe)
				s.Expect("UNSUBACK" + strings.Repeat(" 0x00", count))
				w.equal(w.stats().Subscriptions, int64(0))
			})
		})
	}
}

func TestTheSubscriptionsOfALargeSessionEndWithIt(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		s := w.connect("s", Persistent)
		subscribe, suback := deepFilters(filtersPerPart+1, 1)
		s.Send(subscribe)
		s.Expect(suback)
		s.Disconnect()
		s = w.connect("s")
		w.connect("p").Publish(deepTopic, "m", 1)
		s.ExpectNothing()
		w.equal(w.stats().Queued, int64(0))
		Eventually(w.T, "the subscriptions are gone", func() bool { return w.stats().Subscriptions == 0 })
	})
}
