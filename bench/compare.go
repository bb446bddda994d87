package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/weirmq/weir/bench/internal/launch"
	"github.com/weirmq/weir/bench/internal/load"
	"github.com/weirmq/weir/bench/internal/proc"
	"github.com/weirmq/weir/bench/internal/progress"
	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/internal/termtext"
)

// Broker is one of those to compare.
type Broker struct {
	Name string
	// Addr is where it listens, as in [Options].
	Addr string
	// Command, unless empty, is run by sh to start the broker afresh for each run, and must stay in the
	// foreground. In it, {dir} is an empty temporary folder, and {addr}, {host} and {port} come from Addr.
	Command string
	// PID, if not 0, is the process of a broker that is already running.
	PID int
	// Version is for the report. By default the broker is asked for $SYS/broker/version.
	Version string
}

// CompareOptions says what to compare.
type CompareOptions struct {
	// Common applies to every run. Its Scenario, addresses and PID are ignored.
	Common  Options
	Brokers []Broker
	// Scenarios are as in [Options], each with its own parameters.
	Scenarios []string
	// Rounds is how often each broker runs each scenario.
	Rounds int
	// Baseline names the broker that the others' figures are divided by. By default it is the first.
	Baseline string
	// BrokerCPUs, unless empty, is a list like "0,2-5" to which the started brokers are pinned. That needs Linux.
	BrokerCPUs string
	// CommandLine and Version say in the report how it was made, and by what.
	CommandLine []string
	Version     string
}

// contest is a comparison under way.
type contest struct {
	CompareOptions
	configs  [][]load.Config // by scenario, then by broker
	cpus     proc.CPUs       // for the brokers
	progress *progress.Line
	report   *report.Report
	asked    []bool // for its version, by broker
}

// Compare runs each scenario on each broker, round after round, with the brokers taking turns to be
// first. A run that fails is recorded as such. A broker that cannot be started ends the comparison;
// then, as when ctx ends, the runs so far come with the error.
func Compare(ctx context.Context, opts CompareOptions) (*Comparison, error) {
	c := &contest{CompareOptions: opts, progress: progress.New(opts.Common.Progress), asked: make([]bool, len(opts.Brokers))}
	if err := c.prepare(); err != nil {
		return nil, err
	}
	unpin, err := opts.Common.pin()
	if err != nil {
		return nil, err
	}
	defer unpin()
	defer c.progress.Clear()
	c.report = c.newReport()
	runs, err := c.play(ctx)
	if runs == 0 {
		return nil, err
	}
	c.report.Summarize()
	return &Comparison{c.report}, err
}

// prepare finds every mistake that it can before the first run.
func (c *contest) prepare() (err error) {
	const maxRounds = 1000
	switch {
	case len(c.Brokers) == 0 || len(c.Scenarios) == 0:
		return errors.New("a comparison needs a broker and a scenario")
	case c.Rounds < 1 || c.Rounds > maxRounds:
		return fmt.Errorf("a comparison has from 1 to %d rounds", maxRounds)
	}
	if c.Baseline = cmp.Or(c.Baseline, c.Brokers[0].Name); c.find(c.Baseline) < 0 {
		return fmt.Errorf("the baseline %q is not one of the brokers", c.Baseline)
	}
	if c.cpus, err = proc.ParseCPUs(c.BrokerCPUs); err != nil {
		return err
	}
	if c.cpus == nil && c.Common.CPUs != "" {
		c.cpus = proc.Allowed() // or they would inherit the generator's
	}
	for _, spec := range c.Scenarios {
		var row []load.Config
		for _, b := range c.Brokers {
			opts := c.Common
			opts.Scenario, opts.Addr, opts.OtherAddrs = spec, b.Addr, ""
			config, err := opts.config()
			if err != nil {
				return err
			}
			if err := config.CheckRoom(); err != nil {
				return fmt.Errorf("scenario %s: %w", spec, err)
			}
			config.Progress = c.progress
			row = append(row, config)
		}
		c.configs = append(c.configs, row)
	}
	for i, b := range c.Brokers {
		if err := c.checkBroker(i); err != nil {
			return fmt.Errorf("broker %q: %w", b.Name, err)
		}
	}
	return nil
}

func (c *contest) find(name string) int {
	return slices.IndexFunc(c.Brokers, func(b Broker) bool { return b.Name == name })
}

func (c *contest) checkBroker(i int) error {
	switch b := c.Brokers[i]; {
	case b.Name == "" || termtext.Sentence(b.Name) != b.Name || c.find(b.Name) != i:
		return errors.New("each broker needs a printable name of its own")
	case b.Command != "" && b.PID != 0:
		return errors.New("it has both a command to start it and a running process")
	case b.Command != "":
		return launch.CheckFree(c.configs[0][i].Target.Address)
	default:
		_, err := proc.Watch(b.PID)
		return err
	}
}

func (c *contest) play(ctx context.Context) (runs int, err error) {
	total := c.Rounds * len(c.Scenarios) * len(c.Brokers)
	for round := range c.Rounds {
		for s, spec := range c.Scenarios {
			for turn := range c.Brokers {
				b := (turn + round) % len(c.Brokers)
				c.progress.Title = fmt.Sprintf("[%d/%d] %s on %s", runs+1, total, spec, c.Brokers[b].Name)
				run, err := c.run(ctx, s, b)
				if err != nil {
					return runs, fmt.Errorf("broker %s: %w", c.Brokers[b].Name, err)
				}
				run.Round = round + 1
				section := c.report.Scenarios[s]
				section.Entries[b].Runs = append(section.Entries[b].Runs, run)
				c.progress.Keep(section.Describe(run))
				runs++
			}
		}
	}
	return runs, nil
}

// run returns an error only if the comparison cannot go on.
func (c *contest) run(ctx context.Context, s, b int) (_ report.Run, err error) {
	config, broker := c.configs[s][b], c.Brokers[b]
	probe := launch.Probe{Target: config.Target, Connect: config.Login.Connect(config.Version, "")}
	var started *launch.Process
	if broker.Command != "" {
		c.progress.Show("starting")
		if started, err = launch.Start(ctx, broker.Command, c.cpus, probe, 3*config.Timeout); err != nil {
			return report.Run{}, err
		}
		defer func() { err = errors.Join(err, started.Stop()) }()
		broker.PID = started.MeasurablePID()
	} else if err := probe.Answers(ctx, config.Timeout); err != nil && !c.asked[b] {
		return report.Run{}, err
	}
	var result *Result
	var failure error
	if config.Broker, failure = proc.Watch(broker.PID); failure == nil {
		result, failure = measure(ctx, config)
	}
	if ctx.Err() != nil {
		return report.Run{}, ctx.Err()
	}
	if started != nil {
		failure = cmp.Or(started.Ended(), failure)
	}
	if !c.asked[b] && broker.Version == "" { // only now, since a client warms a broker up
		c.report.Brokers[b].Version = probe.Version(ctx)
	}
	c.asked[b] = true
	return c.newRun(&config.Scenario, result, failure), nil
}
