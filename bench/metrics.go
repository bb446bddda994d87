package bench

import (
	"slices"
	"strings"

	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/bench/internal/scenario"
)

// metric is a figure of a Result that brokers are compared by. Its key is the field's JSON name.
type metric struct {
	report.Metric
	of func(*Result) float64
}

func lower(key, name string, format report.Format, of func(*Result) float64) metric {
	return metric{report.Metric{Key: key, Name: name, Format: format, Better: report.Lower}, of}
}

func timed(key, name string, format report.Format, of func(*Result) float64) metric {
	m := lower(key, name, format, of)
	m.Timed = true
	return m
}

func (m metric) better(direction report.Direction) metric {
	m.Better = direction
	return m
}

var (
	cpuPerDelivery = lower("cpu_ns_per_delivery", "CPU a delivery", report.Nanoseconds, func(r *Result) float64 { return r.CPUPerDelivery })
	deliveryRate   = timed("deliveries_per_second", "Deliveries a second", report.Count, func(r *Result) float64 { return r.Rate }).better(report.Higher)
	byteRate       = timed("bytes_per_second", "Payload a second", report.Bytes, func(r *Result) float64 { return r.ByteRate }).better(report.Higher)
	latencyP50     = timed("latency_p50_us", "Latency p50", report.Microseconds, func(r *Result) float64 { return float64(r.LatencyP50) })
	latencyP90     = timed("latency_p90_us", "Latency p90", report.Microseconds, func(r *Result) float64 { return float64(r.LatencyP90) })
	latencyP99     = timed("latency_p99_us", "Latency p99", report.Microseconds, func(r *Result) float64 { return float64(r.LatencyP99) })
	latencyP999    = timed("latency_p999_us", "Latency p99.9", report.Microseconds, func(r *Result) float64 { return float64(r.LatencyP999) })
	latencyMax     = timed("latency_max_us", "Latency max", report.Microseconds, func(r *Result) float64 { return float64(r.LatencyMax) })

	memory             = lower("resident_bytes", "Memory", report.Bytes, func(r *Result) float64 { return float64(r.ResidentBytes) })
	bytesPerConnection = lower("bytes_per_connection", "Memory a connection", report.Bytes, func(r *Result) float64 { return r.BytesPerConnection })
	cpuPerConnection   = lower("cpu_ns_per_connection", "CPU a connection", report.Nanoseconds, func(r *Result) float64 { return r.CPUPerConnection })
	connectTime        = timed("connect_seconds", "Until all are connected", report.Seconds, func(r *Result) float64 { return r.ConnectSeconds })
	connackP50         = timed("connack_p50_us", "CONNACK p50", report.Microseconds, func(r *Result) float64 { return float64(r.ConnackP50) })
	connackP99         = timed("connack_p99_us", "CONNACK p99", report.Microseconds, func(r *Result) float64 { return float64(r.ConnackP99) })
	connectFailures    = lower("connect_failures", "Failed attempts", report.Count, func(r *Result) float64 { return float64(r.ConnectFailures) })

	brokerCores   = lower("broker_cores", "Broker CPU use", report.Percent, func(r *Result) float64 { return r.BrokerCores }).better(report.Neither)
	generatorBusy = lower("generator_busy", "Generator busy", report.Percent, func(r *Result) float64 { return r.GeneratorBusy }).better(report.Neither)
	generatorLate = lower("generator_late_p99_us", "Generator late p99", report.Microseconds, func(r *Result) float64 { return float64(r.GeneratorLateP99) }).better(report.Neither)
)

// metricsOf returns a scenario's metrics in order of importance, and how many of them summarize the scenario.
func metricsOf(s *scenario.Scenario) (metrics []metric, headlines int) {
	name, _, _ := strings.Cut(s.Name, ",")
	headlines = 1
	switch {
	case s.Shape == scenario.Idle:
		metrics = []metric{bytesPerConnection, cpuPerConnection, connectTime, connackP99}
	case s.Shape == scenario.Connect:
		metrics = []metric{connackP99, bytesPerConnection, cpuPerConnection, connackP50, connectTime}
	case s.Shape == scenario.Storm:
		metrics = []metric{connectTime, connackP99, cpuPerConnection, connackP50, connectFailures}
	case s.Rate > 0:
		metrics, headlines = fixedRateMetrics(name)
	default:
		metrics = closedLoopMetrics(name, s)
	}
	return slices.Concat(metrics, []metric{memory, brokerCores, generatorBusy, generatorLate}), headlines
}

func fixedRateMetrics(name string) (metrics []metric, headlines int) {
	rest := []metric{latencyP90, latencyP999, latencyMax, deliveryRate.better(report.Neither)}
	switch name {
	case "trickle": // messages do not queue at this rate, so the median shows the time that one message takes
		return append([]metric{cpuPerDelivery, latencyP50, latencyP99}, rest...), 2
	case "fleet":
		headlines = 1
	default:
		headlines = 2
	}
	return append([]metric{cpuPerDelivery, latencyP99, latencyP50}, rest...), headlines
}

func closedLoopMetrics(name string, s *scenario.Scenario) []metric {
	// largePayload is the size from which a stored message is compared with the disk's rate in bytes.
	const largePayload = 64 << 10
	switch {
	case name == "broadcast": // one write to the disk serves thousands of deliveries, so the CPU matters more
		return []metric{cpuPerDelivery, deliveryRate, latencyP99, latencyP50}
	case s.Persistent && s.Payload >= largePayload:
		return []metric{byteRate, deliveryRate, cpuPerDelivery, latencyP99, latencyP50}
	case s.Persistent || s.Retain || name == "pingpong": // waiting for the disk or an answer takes no CPU, so the rate matters more
		return []metric{deliveryRate, cpuPerDelivery, latencyP99, latencyP50}
	default:
		return []metric{cpuPerDelivery, deliveryRate, latencyP99, latencyP50}
	}
}
