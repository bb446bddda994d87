package bench

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/core/mqtt"
)

func TestCompareRotatesAndLeavesOutInvalidRuns(t *testing.T) {
	t.Parallel()
	_, addr := startBroker(t)
	var progress, table strings.Builder
	c, err := Compare(t.Context(), CompareOptions{
		Common:    Options{Duration: brief, Progress: &progress},
		Brokers:   []Broker{{Name: "a", Addr: addr, PID: ownPID(), Version: "1"}, {Name: "b", Addr: startFaultyProxy(t, addr, nth(mqtt.PUBLISH, 5, double)), Version: "2"}},
		Scenarios: []string{"custom", "idle,clients=2"}, Rounds: 2, Baseline: "b",
	})
	must(t, err)
	var order string
	for _, line := range regexp.MustCompile(` on (\w): (CPU|Deliveries|Latency|Memory|Until|does not)`).FindAllStringSubmatch(progress.String(), -1) {
		order += line[1]
	}
	must(t, c.Print(&table))
	if c.Valid() || order != "ababbaba" || !strings.Contains(table.String(), "b: round 1 does not count: 1 duplicated") {
		t.Error(progress.String(), table.String())
	}
	text, err := json.Marshal(c)
	must(t, err)
	var decoded report.Report
	must(t, json.Unmarshal(text, &decoded))
	a, b := decoded.Scenarios[0].Entries[0], decoded.Scenarios[0].Entries[1]
	if f := b.Figures["latency_p99_us"]; a.Counted != 2 || b.Counted != 1 || len(b.Runs) != 2 || f.Min != f.Max || decoded.Kernel == "" {
		t.Error(string(text))
	}
}

func TestEachScenarioHasItsMainFiguresAndTheMedian(t *testing.T) {
	for spec, want := range map[string][]metric{
		"pairs0": {cpuPerDelivery}, "durable": {deliveryRate}, "durable,payload=4KiB": {deliveryRate},
		"durable,payload=256KiB": {byteRate}, "workers": {deliveryRate}, "ingest": {cpuPerDelivery, latencyP99},
		"fleet,tls": {cpuPerDelivery}, "trickle": {cpuPerDelivery, latencyP50}, "broadcast": {cpuPerDelivery},
		"state": {deliveryRate}, "pingpong": {deliveryRate},
	} {
		s, err := scenario.Parse(spec, "")
		must(t, err)
		metrics, headlines := metricsOf(s)
		if !slices.EqualFunc(metrics[:headlines], want, func(a, b metric) bool { return a.Key == b.Key }) {
			t.Errorf("%s: the first %d of %v", spec, headlines, metrics)
		}
		if !slices.ContainsFunc(metrics, func(m metric) bool { return m.Key == latencyP50.Key }) {
			t.Errorf("%s has no median latency", spec)
		}
	}
}

func TestCompareChecksBeforeItStarts(t *testing.T) {
	_, addr := startBroker(t)
	for want, spoil := range map[string]func(*CompareOptions){
		"needs a broker":          func(o *CompareOptions) { o.Brokers = nil },
		"rounds":                  func(o *CompareOptions) { o.Rounds = 0 },
		"baseline":                func(o *CompareOptions) { o.Baseline = "z" },
		"name of its own":         func(o *CompareOptions) { o.Brokers = append(o.Brokers, o.Brokers[0]) },
		"qos cannot be":           func(o *CompareOptions) { o.Scenarios = append(o.Scenarios, "custom,qos=3") },
		"is already in use":       func(o *CompareOptions) { o.Brokers[0].Command = "true" },
		"has both a command":      func(o *CompareOptions) { o.Brokers[0].Command, o.Brokers[0].PID = "true", ownPID()+1 },
		"need two addresses":      func(o *CompareOptions) { o.Scenarios = append(o.Scenarios, "custom,tls") },
		"has no TLS address":      func(o *CompareOptions) { o.Brokers = append(o.Brokers, Broker{Name: "b", Addr: addr, TLSAddr: addr}) },
		"refers to a TLS address": func(o *CompareOptions) { o.Brokers[0].Command = "broker {tls-port}" },
		"tls://" + addr + " is already in use": func(o *CompareOptions) {
			o.Brokers[0] = Broker{Name: "a", Addr: "unix://" + t.TempDir() + "/s", TLSAddr: addr, Command: "true"}
		},
		"CPU 1023": func(o *CompareOptions) { o.BrokerCPUs = "1023" },
	} {
		opts := CompareOptions{Common: Options{Duration: brief}, Brokers: []Broker{{Name: "a", Addr: addr}}, Scenarios: []string{"custom"}, Rounds: 1}
		spoil(&opts)
		c, err := Compare(t.Context(), opts)
		wantError(t, err, want)
		if c != nil {
			t.Errorf("%s: it ran", want)
		}
	}
}
