// Package report summarizes the runs of a comparison, and writes them as text, JSON, HTML or SVG.
package report

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Report holds the results of a comparison, in the structure of its JSON.
type Report struct {
	Started       time.Time  `json:"started"`
	Command       string     `json:"command,omitzero"`
	Generator     string     `json:"generator"`
	Hardware      string     `json:"hardware"`
	Kernel        string     `json:"kernel"`
	BrokerCPUs    string     `json:"broker_cpus,omitzero"`
	GeneratorCPUs string     `json:"generator_cpus,omitzero"`
	Rounds        int        `json:"rounds"`
	Baseline      string     `json:"baseline"`
	Brokers       []Broker   `json:"brokers"`
	Scenarios     []*Section `json:"scenarios"`
}

// Broker describes one of the compared brokers.
type Broker struct {
	Name       string `json:"name"`
	Address    string `json:"address"`
	TLSAddress string `json:"tls_address,omitzero"`
	Command    string `json:"command,omitzero"`
	Version    string `json:"version,omitzero"`
}

// Section holds the results for one scenario.
type Section struct {
	Name    string  `json:"scenario"`
	Load    string  `json:"load"`
	Seconds float64 `json:"seconds"`
	// Entries are in the order of the brokers.
	Entries []*Entry `json:"brokers"`
	// Metrics is sorted by importance. The first Headlines of them summarize the scenario.
	Metrics   []Metric `json:"-"`
	Headlines int      `json:"-"`
}

// Metric is something that brokers are compared by.
type Metric struct {
	Key, Name string
	Format    Format
	Better    Direction
	// Timed says that the metric depends on elapsed time, so a slow generator affects it.
	Timed bool
}

// Direction says whether a lower or a higher value of a metric is better.
type Direction string

// The directions. Neither is for a metric that only describes a run.
const (
	Lower   Direction = "less is better"
	Higher  Direction = "more is better"
	Neither Direction = ""
)

// Entry holds the results of one broker in one scenario.
type Entry struct {
	Broker string `json:"broker"`
	// Summarize sets these fields. Counted is the number of valid runs, and Figures is indexed by
	// the metric's key.
	Counted int               `json:"counted"`
	Figures map[string]Figure `json:"figures"`
	Runs    []Run             `json:"runs"`
}

// Run is one measurement.
type Run struct {
	Round int `json:"round"`
	// Problem is why the run is invalid, or empty.
	Problem string `json:"problem,omitzero"`
	Result  any    `json:"result,omitzero"`

	Values  map[string]float64 `json:"-"`
	Notes   []string           `json:"-"`
	Limited bool               `json:"-"` // the generator was the bottleneck
}

// Figure summarizes a metric over the valid runs.
type Figure struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
	// Ratio is the median divided by the baseline's median.
	Ratio float64 `json:"ratio,omitzero"`

	values []float64
}

// Summarize computes the figures, and removes the metrics that no run has a value for.
func (r *Report) Summarize() {
	baseline := slices.IndexFunc(r.Brokers, func(b Broker) bool { return b.Name == r.Baseline })
	for _, s := range r.Scenarios {
		for _, e := range s.Entries {
			e.summarize()
		}
		for _, e := range s.Entries {
			for key, f := range e.Figures {
				if base := s.Entries[baseline].Figures[key].Median; base > 0 && f.Median > 0 {
					f.Ratio = f.Median / base
					e.Figures[key] = f
				}
			}
		}
		s.Metrics = slices.DeleteFunc(s.Metrics, func(m Metric) bool {
			return !slices.ContainsFunc(s.Entries, func(e *Entry) bool { return e.Figures[m.Key].values != nil })
		})
	}
}

func (e *Entry) summarize() {
	values := map[string][]float64{}
	for _, run := range e.Runs {
		if run.Problem == "" {
			e.Counted++
			for key, value := range run.Values {
				values[key] = append(values[key], value)
			}
		}
	}
	e.Figures = map[string]Figure{}
	for key, v := range values {
		slices.Sort(v)
		last := len(v) - 1
		e.Figures[key] = Figure{Median: (v[last/2] + v[len(v)/2]) / 2, Min: v[0], Max: v[last], values: v}
	}
}

// AllCount reports whether no run had a problem.
func (r *Report) AllCount() bool {
	return !slices.ContainsFunc(r.Scenarios, func(s *Section) bool {
		return slices.ContainsFunc(s.Entries, func(e *Entry) bool { return e.Counted < len(e.Runs) })
	})
}

// Describe describes a run in one line.
func (s *Section) Describe(run Run) string {
	if run.Problem != "" {
		return "does not count: " + run.Problem
	}
	var parts []string
	for _, m := range s.Metrics {
		if value, ok := run.Values[m.Key]; ok && len(parts) < 2 {
			parts = append(parts, m.Name+" "+m.Format(value))
		}
	}
	return strings.Join(parts, "; ")
}

// remark is a problem or a note about a broker's runs.
type remark struct {
	Broker, Text string
	Problem      bool
}

func (s *Section) remarks() (remarks []remark) {
	for _, e := range s.Entries {
		var notes []string
		times := map[string]int{}
		for _, run := range e.Runs {
			if run.Problem != "" {
				remarks = append(remarks, remark{e.Broker, fmt.Sprintf("round %d does not count: %s", run.Round, run.Problem), true})
				continue
			}
			for _, note := range run.Notes {
				times[note]++
				if times[note] == 1 {
					notes = append(notes, note)
				}
			}
		}
		for _, note := range notes {
			remarks = append(remarks, remark{e.Broker, fmt.Sprintf("in %d of %d runs, %s", times[note], e.Counted, note), false})
		}
	}
	return remarks
}

// cell is a formatted figure. Any field may be empty.
type cell struct{ Value, Spread, Ratio string }

func (r *Report) cell(e *Entry, m Metric) cell {
	f, ok := e.Figures[m.Key]
	if !ok {
		return cell{Value: "–"}
	}
	c := cell{Value: m.Format(f.Median)}
	if len(f.values) > 1 && f.Median > 0 {
		c.Spread = "±" + Percent((f.Max-f.Min)/2/f.Median)
	}
	if f.Ratio != 0 && e.Broker != r.Baseline && m.Better != Neither {
		c.Ratio = ratio(f.Ratio)
	}
	return c
}
