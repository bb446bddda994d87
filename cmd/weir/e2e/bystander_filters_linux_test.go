package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// deepLevels is the default limit on the levels of a topic.
const deepLevels = 200

var deepTopic = strings.Repeat("a/", deepLevels-1) + "a"

// deepFilters returns a SUBSCRIBE of 9,000 filters. Each is a different mix of "a" and "+", followed by the level last.
func deepFilters(seed int, last string) *mqtt.Subscribe {
	random, p := rand.New(rand.NewPCG(uint64(seed), 0)), &mqtt.Subscribe{ID: 1}
	for range 9000 {
		var filter strings.Builder
		for range deepLevels - 1 {
			filter.WriteString([]string{"a/", "+/"}[random.IntN(2)])
		}
		p.Subscriptions = append(p.Subscriptions, mqtt.Subscription{Filter: filter.String() + last})
	}
	return p
}

// granted returns the pattern of a SUBACK that grants all of p at QoS 0.
func granted(p *mqtt.Subscribe) string {
	return "SUBACK" + strings.Repeat(" 0x00", len(p.Subscriptions))
}

func (r *bystanderRun) subscribeToDeepFilters(lastLevel string) {
	for i, c := range r.connectMany("subscriber", r.times) {
		p := deepFilters(i, lastLevel)
		c.Send(p)
		c.Expect(granted(p))
		discardInput(c)
	}
}

// Each client has 9,000 deep filters, which fail to match only at their last level. Each publisher sends 50 deep topics.
func BenchmarkBystanderOfLongSearches(b *testing.B) { benchmarkDeepTopics(b, "never") }

// As above, but all the filters match.
func BenchmarkBystanderOfManyMatches(b *testing.B) { benchmarkDeepTopics(b, "a") }

func benchmarkDeepTopics(b *testing.B, lastLevel string) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.subscribeToDeepFilters(lastLevel)
		publishers := r.connectMany("publisher", r.times)
		r.measure(func() {
			r.inParallel(publishers, func(_ int, c *Client) error {
				var packets Raw
				for range 50 {
					packets = c.Message(deepTopic, "value", 1).Append(packets, c.Version)
				}
				return request(c, packets, slices.Repeat([]string{"PUBACK *"}, 50)...)
			})
		})
	})
}

// Each client subscribes to 9,000 deep filters, and then all disconnect at once.
func BenchmarkBystanderOfDeepFilters(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		clients := r.connectMany("subscriber", r.times)
		var packets []*mqtt.Subscribe
		for i := range clients {
			packets = append(packets, deepFilters(i, "never"))
		}
		r.measure(func() {
			r.inParallel(clients, func(i int, c *Client) error { return request(c, packets[i], granted(packets[i])) })
			r.b.ReportMetric(float64(measureUsage(r.Server).heap>>20), "heap-MiB")
			for _, c := range clients {
				c.Cut()
			}
			Eventually(r.b, "the subscriptions are gone", func() bool { return r.Metric("weir_subscriptions") < 10 })
		})
	})
}

// Each client has a will on a deep topic, and all their connections drop at once.
func BenchmarkBystanderOfDeepWills(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		r.subscribeToDeepFilters("never")
		watcher := r.Connect("watcher")
		watcher.Subscribe(deepTopic, 0)
		clients := r.connectMany("device", 10*r.times, Will(deepTopic, "gone", 0, nil))
		r.measure(func() {
			for _, c := range clients {
				c.Cut()
			}
			watcher.Expect(slices.Repeat([]string{"PUBLISH " + deepTopic + ` "gone"`}, len(clients))...)
		})
	})
}

// Each client sends the most filters that a packet may have, which is far more than a session may have.
func BenchmarkBystanderOfLargeSubscribes(b *testing.B) {
	benchmarkSubscribes(b, 1<<16, func(client, i int) string { return fmt.Sprintf("site/%d/%0200d/+", client, i) })
}

// Each client joins as many shared groups as a session may.
func BenchmarkBystanderOfManyGroups(b *testing.B) {
	benchmarkSubscribes(b, 10_000, func(client, i int) string { return fmt.Sprintf("$share/g/site/%d/%d/+", client, i) })
}

// benchmarkSubscribes has persistent clients subscribe, unsubscribe and subscribe again, reconnect, and end their sessions.
func benchmarkSubscribes(b *testing.B, count int, filter func(client, i int) string) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		clients := r.connectMany("subscriber", r.times, Persistent)
		subscribes, unsubscribes := make([]Raw, r.times), make([]Raw, r.times)
		for client := range clients {
			subscribe, unsubscribe := mqtt.Subscribe{ID: 1}, mqtt.Unsubscribe{ID: 2}
			for i := range count {
				unsubscribe.Filters = append(unsubscribe.Filters, filter(client, i))
				subscribe.Subscriptions = append(subscribe.Subscriptions, mqtt.Subscription{Filter: unsubscribe.Filters[i], QoS: 1})
			}
			subscribes[client], unsubscribes[client] = subscribe.Append(nil, mqtt.V5), unsubscribe.Append(nil, mqtt.V5)
		}
		r.measure(func() {
			r.inParallel(clients, func(i int, c *Client) error {
				for _, packet := range []Raw{subscribes[i], unsubscribes[i], subscribes[i]} {
					err := c.TrySend(packet)
					if _, readErr := c.TryNext(); err != nil || readErr != nil {
						return errors.Join(err, readErr)
					}
				}
				return nil
			})
			for _, option := range []Option{Persistent, CleanStart} {
				for i := range clients {
					clients[i] = r.SendConnect(fmt.Sprint("subscriber", i), option)
				}
				for _, c := range clients {
					c.Next()
				}
			}
		})
	})
}
