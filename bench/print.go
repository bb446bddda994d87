package bench

import (
	"fmt"
	"io"
	"strings"

	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/internal/termtext"
)

// Print writes the result as a table.
func (r *Result) Print(w io.Writer) error {
	var table strings.Builder
	row := func(show bool, name, format string, args ...any) {
		if show {
			fmt.Fprintf(&table, "%-16s%s\n", name, termtext.Sentence(fmt.Sprintf(format, args...)))
		}
	}
	messages := r.Sent != 0 || r.ConnectSeconds == 0
	row(true, "scenario", "%s, %d connections, %.1f s", r.Scenario, r.Connections, r.Seconds)
	row(r.Load != "", "load", "%s", r.Load)
	row(messages, "sent", "%d", r.Sent)
	row(messages, "delivered", "%d", r.Delivered)
	row(messages, "lost", "%d", r.Lost)
	row(messages, "duplicated", "%d", r.Duplicated)
	row(messages && !r.Unstamped, "reordered", "%d", r.Reordered)
	row(r.Unacknowledged != 0, "unacknowledged", "%d", r.Unacknowledged)
	row(r.Unsent != 0, "unsent", "%d", r.Unsent)
	row(r.Disconnected != 0, "disconnected", "%d", r.Disconnected)
	row(r.Rate != 0, "rate", "%.0f deliveries/s, %s/s of payload", r.Rate, report.Bytes(r.ByteRate))
	row(r.LatencyMax != 0, "latency", "%s", percentiles(r.LatencyP50, r.LatencyP90, r.LatencyP99, r.LatencyP999, r.LatencyMax))
	row(r.ConnectSeconds != 0, "all connected", "in %s, with %d failed attempts", report.Seconds(r.ConnectSeconds), r.ConnectFailures)
	row(r.ConnackMax != 0, "CONNACK", "%s", percentiles(r.ConnackP50, r.ConnackP90, r.ConnackP99, r.ConnackP999, r.ConnackMax))
	row(r.SessionsPresent+r.SessionsLost != 0, "sessions", "%d present, %d lost", r.SessionsPresent, r.SessionsLost)
	row(r.CPUPerDelivery != 0, "broker CPU", "%.0f ns a delivery, %.2f cores", r.CPUPerDelivery, r.BrokerCores)
	row(r.CPUPerConnection != 0, "broker CPU", "%.0f ns a connection, %.2f cores", r.CPUPerConnection, r.BrokerCores)
	row(r.ResidentBytes != 0, "broker memory", "%.1f MiB", float64(r.ResidentBytes)/(1<<20))
	row(r.BytesPerConnection != 0, "memory growth", "%.0f bytes a connection", r.BytesPerConnection)
	row(r.GeneratorBusy != 0, "generator", "%s", r.generator())
	for _, note := range r.notes() {
		row(true, "note", "%s", note)
	}
	_, err := io.WriteString(w, table.String())
	return err
}

func percentiles(p50, p90, p99, p999, most int64) string {
	text := func(n int64) string { return report.Microseconds(float64(n)) }
	return fmt.Sprintf("p50 %s, p90 %s, p99 %s, p99.9 %s, max %s", text(p50), text(p90), text(p99), text(p999), text(most))
}

func (r *Result) generator() string {
	text := report.Percent(r.GeneratorBusy) + " busy"
	if r.GeneratorCPUPerDelivery != 0 {
		text += fmt.Sprintf(", %.0f ns a delivery", r.GeneratorCPUPerDelivery)
	}
	if r.GeneratorLateP99 != 0 {
		text += ", p99 " + report.Microseconds(float64(r.GeneratorLateP99)) + " behind schedule"
	}
	return text
}

// notes returns the caveats that a reader needs in order to interpret the figures.
func (r *Result) notes() (notes []string) {
	switch {
	case r.GeneratorLimited && r.saturated():
		notes = append(notes, "the generator was the bottleneck, so the broker may be faster than this")
	case r.GeneratorLimited:
		notes = append(notes, "the generator was behind schedule, so much of the p99 is its own")
	}
	if r.Delivered > 0 && r.Rate == 0 && r.ConnectSeconds == 0 {
		notes = append(notes, "no delivery fell in the measured time, so there is no rate or CPU figure; measure for longer")
	}
	if r.Unstamped {
		notes = append(notes, fmt.Sprintf("below %d bytes messages are only counted: latency and order are unknown, and a duplicate can hide a loss", scenario.StampSize))
	}
	if r.ReceiveMaximum != 0 {
		notes = append(notes, fmt.Sprintf("the broker's Receive Maximum of %d narrowed the window", r.ReceiveMaximum))
	}
	return notes
}
