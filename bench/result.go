package bench

import (
	"fmt"
	"strings"
	"time"

	"github.com/weirmq/weir/bench/internal/load"
	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/core/mqtt"
)

// Result is what a run measured. The message counts cover the whole run. The rate, the latency and
// the CPU time exclude the warm-up and the wait for the last messages.
type Result struct {
	Scenario string `json:"scenario"`
	// Load describes the scenario, with its parameters applied.
	Load        string  `json:"load"`
	Connections int     `json:"connections"`
	Seconds     float64 `json:"seconds"`

	Sent           int64 `json:"sent"`
	Delivered      int64 `json:"delivered"`
	Lost           int64 `json:"lost"`
	Duplicated     int64 `json:"duplicated"`
	Reordered      int64 `json:"reordered"`
	Unacknowledged int64 `json:"unacknowledged"`
	// Unsent counts the messages that became due at a steady rate, and could not be sent in time.
	Unsent int64 `json:"unsent,omitzero"`
	// Disconnected counts the connections that ended before the run did. DisconnectCause is the
	// cause for one of them.
	Disconnected    int    `json:"disconnected"`
	DisconnectCause string `json:"disconnect_cause,omitzero"`
	// Unstamped says that the payload was too small for a sequence number and a time, so messages
	// were only counted.
	Unstamped bool `json:"unstamped,omitzero"`
	// ReceiveMaximum is the broker's Receive Maximum, if that was smaller than the window.
	ReceiveMaximum int `json:"receive_maximum,omitzero"`

	Rate float64 `json:"deliveries_per_second,omitzero"`
	// ByteRate is the payload bytes of those deliveries.
	ByteRate float64 `json:"bytes_per_second,omitzero"`
	// The latencies are in microseconds. In a closed loop they mostly reflect the size of the window.
	LatencyP50  int64 `json:"latency_p50_us,omitzero"`
	LatencyP90  int64 `json:"latency_p90_us,omitzero"`
	LatencyP99  int64 `json:"latency_p99_us,omitzero"`
	LatencyP999 int64 `json:"latency_p999_us,omitzero"`
	LatencyMax  int64 `json:"latency_max_us,omitzero"`

	// These fields are for the scenarios that measure connections. ConnectSeconds is how long it
	// took until all clients were connected and subscribed, or in a storm, until all had
	// reconnected. The latencies are in microseconds, and include the TCP and TLS handshakes.
	ConnectSeconds  float64 `json:"connect_seconds,omitzero"`
	ConnackP50      int64   `json:"connack_p50_us,omitzero"`
	ConnackP90      int64   `json:"connack_p90_us,omitzero"`
	ConnackP99      int64   `json:"connack_p99_us,omitzero"`
	ConnackP999     int64   `json:"connack_p999_us,omitzero"`
	ConnackMax      int64   `json:"connack_max_us,omitzero"`
	ConnectFailures int     `json:"connect_failures,omitzero"`
	SessionsPresent int     `json:"sessions_present,omitzero"`
	SessionsLost    int     `json:"sessions_lost,omitzero"`

	// These fields need Options.PID. CPU times are in nanoseconds, and BrokerCores is CPU time
	// divided by elapsed time. The figures per connection are set only in the scenarios that
	// measure connections.
	CPUPerDelivery     float64 `json:"cpu_ns_per_delivery,omitzero"`
	CPUPerConnection   float64 `json:"cpu_ns_per_connection,omitzero"`
	BrokerCores        float64 `json:"broker_cores,omitzero"`
	ResidentBytes      int64   `json:"resident_bytes,omitzero"`
	BytesPerConnection float64 `json:"bytes_per_connection,omitzero"`

	// GeneratorBusy is the generator's utilization, from 0 to 1. GeneratorLateP99 is the 99th
	// percentile of how far the generator was behind its schedule, in microseconds.
	// GeneratorLimited says that one of the two was high enough to affect the rate or the latency.
	GeneratorBusy           float64 `json:"generator_busy"`
	GeneratorCPUPerDelivery float64 `json:"generator_cpu_ns_per_delivery,omitzero"`
	GeneratorLateP99        int64   `json:"generator_late_p99_us,omitzero"`
	GeneratorLimited        bool    `json:"generator_limited"`
}

// Valid reports whether every message arrived, once and in order, and every client stayed connected.
func (r *Result) Valid() bool { return r.problem() == "" }

// Err returns nil if the result is valid, and otherwise says why not.
func (r *Result) Err() error {
	if r.Valid() {
		return nil
	}
	return fmt.Errorf("the run does not count: %s", r.problem())
}

func (r *Result) problem() string {
	var problems []string
	if r.Disconnected == 1 {
		problems = append(problems, fmt.Sprintf("1 dropped connection (%s)", r.DisconnectCause))
	} else if r.Disconnected != 0 {
		problems = append(problems, fmt.Sprintf("%d dropped connections (%s)", r.Disconnected, r.DisconnectCause))
	}
	note := func(n int64, what string) {
		if n != 0 {
			problems = append(problems, report.Count(float64(n))+" "+what)
		}
	}
	note(r.Lost, "lost")
	note(r.Duplicated, "duplicated")
	note(r.Reordered, "out of order")
	note(r.Unacknowledged, "unacknowledged")
	note(r.Unsent, "not sent in time")
	note(int64(r.SessionsLost), "sessions lost")
	if onlyConnects := r.Sent == 0 && r.ConnectSeconds > 0; problems == nil && r.Delivered <= 0 && !onlyConnects {
		return "nothing was delivered"
	}
	return strings.Join(problems, ", ")
}

func newResult(c *load.Config, o *load.Outcome) *Result {
	r := &Result{
		Scenario: c.Name, Load: c.Scenario.String(), Connections: c.Connections(),
		Sent: o.Sent, Delivered: o.Delivered, Duplicated: o.Duplicated, Reordered: o.Reordered, Unsent: o.Unsent,
		Disconnected: o.Disconnected, Unstamped: !c.Stamped(), ResidentBytes: o.Resident,
		GeneratorBusy: o.Measured.Busy, GeneratorLateP99: o.Lateness.ValueAtPercentile(99),
	}
	missing := o.Sent*int64(c.Copies()) - o.Delivered
	r.Lost = max(missing, 0)
	r.Duplicated += max(-missing, 0) // without stamps, duplicates show only as a surplus
	if c.QoS > 0 {
		r.Unacknowledged = o.Sent - o.Acknowledged
	}
	if o.Dropped != nil {
		r.DisconnectCause = o.Dropped.Error()
	}
	if o.ReceiveMaximum < c.Window {
		r.ReceiveMaximum = o.ReceiveMaximum
	}
	if o.Measured.Length > 0 {
		r.BrokerCores = float64(o.Measured.BrokerCPU) / float64(o.Measured.Length)
	}
	if c.Shape.HasTraffic() {
		r.addTraffic(o)
		r.ByteRate = r.Rate * float64(c.Payload)
	} else {
		r.addConnections(c, o)
	}
	r.GeneratorLimited = r.saturated() && c.Shape != scenario.Idle || r.behindSchedule()
	return r
}

func (r *Result) addTraffic(o *load.Outcome) {
	m, h := o.Measured, o.Latency
	r.Seconds = m.Length.Seconds()
	r.LatencyP50, r.LatencyP90, r.LatencyP99 = h.ValueAtPercentile(50), h.ValueAtPercentile(90), h.ValueAtPercentile(99)
	r.LatencyP999, r.LatencyMax = h.ValueAtPercentile(99.9), h.Max()
	if n := float64(m.Delivered); n > 0 {
		r.Rate, r.CPUPerDelivery, r.GeneratorCPUPerDelivery = n/r.Seconds, float64(m.BrokerCPU)/n, float64(m.GeneratorCPU)/n
	}
}

func (r *Result) addConnections(c *load.Config, o *load.Outcome) {
	h, n := o.ConnackLatency, float64(r.Connections)
	r.Seconds, r.ConnectSeconds, r.CPUPerConnection = c.Duration.Seconds(), o.Measured.Length.Seconds(), float64(o.Measured.BrokerCPU)/n
	r.ConnackP50, r.ConnackP90, r.ConnackP99 = h.ValueAtPercentile(50), h.ValueAtPercentile(90), h.ValueAtPercentile(99)
	r.ConnackP999, r.ConnackMax = h.ValueAtPercentile(99.9), h.Max()
	r.ConnectFailures, r.SessionsPresent = o.ConnectFailures, o.SessionsPresent
	if o.Resident > 0 {
		r.BytesPerConnection = float64(o.Resident-o.ResidentBefore) / n
	}
	// MQTT 3.1 has no Session Present flag.
	if c.Shape == scenario.Storm && c.Persistent && c.Version != mqtt.V31 && r.ConnectSeconds > 0 {
		r.SessionsLost = max(r.Connections-o.SessionsPresent, 0)
	}
}

func (r *Result) saturated() bool { return r.GeneratorBusy >= 0.9 }

// behindSchedule reports whether the generator's own delays are half of the p99 or more.
func (r *Result) behindSchedule() bool {
	return r.GeneratorLateP99 >= time.Millisecond.Microseconds() && 2*r.GeneratorLateP99 >= max(r.LatencyP99, r.ConnackP99)
}
