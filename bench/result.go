package bench

import (
	"fmt"
	"io"
	"strings"
	"time"
)

// Result is what a run measured. The counts of messages cover the whole run; the rate, the
// latency and the CPU time leave out the warm-up and the wait for the last messages.
type Result struct {
	Scenario    string  `json:"scenario"`
	Connections int     `json:"connections"`
	Seconds     float64 `json:"seconds"`

	Sent           int64 `json:"sent"`
	Delivered      int64 `json:"delivered"`
	Lost           int64 `json:"lost"`
	Duplicated     int64 `json:"duplicated"`
	Reordered      int64 `json:"reordered"`
	Unacknowledged int64 `json:"unacknowledged"`
	// Disconnected counts the connections that ended before the run did.
	Disconnected int `json:"disconnected"`

	Rate float64 `json:"deliveries_per_second,omitzero"`
	// The latencies are in microseconds. In a closed loop they mostly measure the window.
	LatencyP50 int64 `json:"latency_p50_us,omitzero"`
	LatencyP99 int64 `json:"latency_p99_us,omitzero"`

	// These need Options.PID. CPUPerDelivery is in nanoseconds; BytesPerConnection is for idle.
	CPUPerDelivery     float64 `json:"cpu_ns_per_delivery,omitzero"`
	ResidentBytes      int64   `json:"resident_bytes,omitzero"`
	BytesPerConnection float64 `json:"bytes_per_connection,omitzero"`
}

// Valid reports whether every message arrived, once and in order.
func (r *Result) Valid() bool {
	return r.Delivered > 0 && r.Lost == 0 && r.Duplicated == 0 && r.Reordered == 0 && r.Unacknowledged == 0 && r.Disconnected == 0
}

// Print writes the result as a table.
func (r *Result) Print(w io.Writer) error {
	var table strings.Builder
	row := func(show bool, name, format string, args ...any) {
		if show {
			fmt.Fprintf(&table, "%-16s"+format+"\n", append([]any{name}, args...)...)
		}
	}
	row(true, "scenario", "%s, %d connections, %.1f s", r.Scenario, r.Connections, r.Seconds)
	row(true, "sent", "%d", r.Sent)
	row(true, "delivered", "%d", r.Delivered)
	row(true, "lost", "%d", r.Lost)
	row(true, "duplicated", "%d", r.Duplicated)
	row(true, "reordered", "%d", r.Reordered)
	row(r.Unacknowledged != 0, "unacknowledged", "%d", r.Unacknowledged)
	row(r.Disconnected != 0, "disconnected", "%d", r.Disconnected)
	row(r.Rate != 0, "rate", "%.0f deliveries/s", r.Rate)
	row(r.LatencyP99 != 0, "latency", "p50 %v, p99 %v", time.Duration(r.LatencyP50)*time.Microsecond, time.Duration(r.LatencyP99)*time.Microsecond)
	row(r.CPUPerDelivery != 0, "broker CPU", "%.0f ns a delivery", r.CPUPerDelivery)
	row(r.ResidentBytes != 0, "broker memory", "%.1f MiB", float64(r.ResidentBytes)/(1<<20))
	row(r.BytesPerConnection != 0, "memory growth", "%.0f bytes a connection", r.BytesPerConnection)
	_, err := io.WriteString(w, table.String())
	return err
}
