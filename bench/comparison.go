package bench

import (
	"cmp"
	"encoding/json"
	"io"
	"runtime"
	"strings"
	"time"

	"github.com/weirmq/weir/bench/internal/proc"
	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/bench/internal/scenario"
)

// Comparison is the result of [Compare]. Each figure is the median of the valid runs.
type Comparison struct{ report *report.Report }

// Valid reports whether every run was valid.
func (c *Comparison) Valid() bool { return c.report.AllCount() }

// Print writes a table for each scenario.
func (c *Comparison) Print(w io.Writer) error { return c.report.WriteText(w) }

// WriteHTML writes a page with charts, which needs no other file and no script.
func (c *Comparison) WriteHTML(w io.Writer) error { return c.report.WriteHTML(w) }

// WriteSVG writes one picture with the main figure of each scenario.
func (c *Comparison) WriteSVG(w io.Writer) error { return c.report.WriteSVG(w) }

// MarshalJSON encodes the medians, and the [Result] of every run.
func (c *Comparison) MarshalJSON() ([]byte, error) { return json.Marshal(c.report) }

func (c *comparer) newReport() *report.Report {
	r := &report.Report{
		Started: time.Now().Truncate(time.Second), Command: report.CommandLine(c.CommandLine, c.Common.Password),
		Generator: strings.TrimSpace(c.Version + " " + runtime.Version()), Hardware: proc.Hardware(), Kernel: proc.Kernel(),
		BrokerCPUs: c.BrokerCPUs, GeneratorCPUs: c.Common.CPUs, Rounds: c.Rounds, Baseline: c.Baseline,
	}
	for i, b := range c.Brokers {
		described := report.Broker{
			Name: b.Name, Address: c.commands[i].Address.String(), Version: b.Version,
			Command: report.Redact(b.Command, c.Common.Password),
		}
		if secure := c.commands[i].TLSAddress; secure != nil {
			described.TLSAddress = secure.String()
		}
		r.Brokers = append(r.Brokers, described)
	}
	for _, row := range c.configs {
		s := &row[0].Scenario
		metrics, headlines := metricsOf(s)
		section := &report.Section{Name: s.Name, Load: s.String(), Seconds: s.Duration.Seconds(), Headlines: headlines}
		for _, m := range metrics {
			section.Metrics = append(section.Metrics, m.Metric)
		}
		for _, b := range c.Brokers {
			section.Entries = append(section.Entries, &report.Entry{Broker: b.Name})
		}
		r.Scenarios = append(r.Scenarios, section)
	}
	return r
}

// newRun records a run, which has a result, a failure, or both.
func (c *comparer) newRun(s *scenario.Scenario, result *Result, failure error) (run report.Run) {
	if failure != nil {
		run.Problem = report.Redact(strings.ReplaceAll(failure.Error(), "\n", "; "), c.Common.Password)
	}
	if result == nil {
		return run
	}
	run.Result, run.Problem, run.Notes, run.Limited = result, cmp.Or(run.Problem, result.problem()), result.notes(), result.GeneratorLimited
	run.Values = map[string]float64{}
	metrics, _ := metricsOf(s)
	for _, m := range metrics {
		// A figure that was not measured is 0, so a 0 is omitted. Only for the count of failures is
		// 0 a real value.
		if value := m.of(result); value != 0 || m.Key == connectFailures.Key {
			run.Values[m.Key] = value
		}
	}
	return run
}
