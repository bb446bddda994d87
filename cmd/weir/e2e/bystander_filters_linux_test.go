package e2e

import (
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

// Each client has 9,000 deep filters, which fail to match only at their last level. Each publisher sends 50 deep topics.
func BenchmarkBystanderOfLongSearches(b *testing.B) { benchmarkDeepTopics(b, "never") }

// As above, but all the filters match.
func BenchmarkBystanderOfManyMatches(b *testing.B) { benchmarkDeepTopics(b, "a") }

func benchmarkDeepTopics(b *testing.B, lastLevel string) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.Start()
		for i, c := range r.connectMany("subscriber", r.times) {
			p := deepFilters(i, lastLevel)
			c.Send(p)
			c.Expect(granted(p))
		}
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
