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
	"github.com/weirmq/weir/internal/dial"
	"github.com/weirmq/weir/internal/termtext"
)

// Broker is a broker to compare.
type Broker struct {
	Name string
	// Addr is where the broker listens, as in [Options].
	Addr string
	// TLSAddr, unless empty, is where the broker listens for the scenarios that have the parameter
	// tls. Options.TLS then does not make Addr a TLS address. If one broker of a comparison has a
	// TLSAddr, all must have one.
	TLSAddr string
	// Command, unless empty, is run by sh to start a new broker for each run. It must stay in the
	// foreground. In Command, {dir} is replaced by an empty temporary folder; {addr}, {host}
	// and {port} by the parts of Addr; and {tls-addr} and {tls-port} by the parts of TLSAddr.
	Command string
	// PID, if not 0, is the process of a broker that is already running.
	PID int
	// Version is shown in the report. By default it is read from the broker's $SYS/broker/version.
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
	// Baseline names the broker whose figures the other brokers' figures are divided by. The
	// default is the first broker.
	Baseline string
	// BrokerCPUs, unless empty, is a list like "0,2-5" to which the started brokers are pinned. That needs Linux.
	BrokerCPUs string
	// CommandLine and Version are shown in the report, as the command and the program that made it.
	CommandLine []string
	Version     string
}

// comparer holds the state of a comparison in progress.
type comparer struct {
	CompareOptions
	configs      [][]load.Config  // by scenario, then by broker
	commands     []launch.Command // by broker
	cpus         proc.CPUs        // for the brokers
	progress     *progress.Line
	report       *report.Report
	versionAsked []bool // whether each broker has been asked for its version
}

// Compare runs each scenario on each broker, for the given number of rounds. The order of the
// brokers rotates from round to round. A run that fails is recorded as failed. If a broker cannot
// be started, or ctx ends, Compare returns the runs so far together with the error.
func Compare(ctx context.Context, opts CompareOptions) (*Comparison, error) {
	c := &comparer{CompareOptions: opts, progress: progress.New(opts.Common.Progress), versionAsked: make([]bool, len(opts.Brokers))}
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
	runs, err := c.runAll(ctx)
	if runs == 0 {
		return nil, err
	}
	c.report.Summarize()
	return &Comparison{c.report}, err
}

// prepare validates the options, so that mistakes are found before the first run.
func (c *comparer) prepare() (err error) {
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
		c.cpus = proc.Allowed() // or the brokers would inherit the generator's CPUs
	}
	for _, spec := range c.Scenarios {
		var row []load.Config
		for _, b := range c.Brokers {
			opts := c.Common
			opts.Scenario, opts.Addr, opts.OtherAddrs = spec, b.Addr, ""
			config, err := opts.config(b.TLSAddr)
			if err != nil {
				return err
			}
			if err := config.CheckLimits(); err != nil {
				return fmt.Errorf("scenario %s: %w", spec, err)
			}
			config.Progress = c.progress
			row = append(row, config)
		}
		c.configs = append(c.configs, row)
	}
	for i, b := range c.Brokers {
		command, err := c.command(i)
		c.commands = append(c.commands, command)
		if err == nil {
			err = c.checkBroker(i)
		}
		if err != nil {
			return fmt.Errorf("broker %q: %w", b.Name, err)
		}
	}
	return nil
}

func (c *comparer) find(name string) int {
	return slices.IndexFunc(c.Brokers, func(b Broker) bool { return b.Name == name })
}

// command returns the command of broker i, which may be empty, with the broker's addresses.
func (c *comparer) command(i int) (launch.Command, error) {
	b := c.Brokers[i]
	if b.TLSAddr == "" {
		return launch.Command{Text: b.Command, Address: c.configs[0][i].Target.Address}, nil
	}
	plain, plainErr := dial.ParseAddress(b.Addr, false)
	secure, secureErr := dial.ParseAddress(b.TLSAddr, true)
	return launch.Command{Text: b.Command, Address: plain, TLSAddress: &secure}, cmp.Or(plainErr, secureErr)
}

func (c *comparer) checkBroker(i int) error {
	addressDiffers := func(row []load.Config) bool { return row[i].Target.Address != c.configs[0][i].Target.Address }
	switch b := c.Brokers[i]; {
	case b.Name == "" || termtext.Sentence(b.Name) != b.Name || c.find(b.Name) != i:
		return errors.New("each broker needs a printable name of its own")
	case b.TLSAddr == "" && slices.ContainsFunc(c.Brokers, func(other Broker) bool { return other.TLSAddr != "" }):
		return errors.New("it has no TLS address, and another broker has; give it one as --tls-addr")
	case b.TLSAddr == "" && slices.ContainsFunc(c.configs, addressDiffers):
		return errors.New("scenarios with and without TLS need two addresses; give the second as --tls-addr")
	case b.Command != "" && b.PID != 0:
		return errors.New("it has both a command to start it and a running process")
	case b.Command != "":
		return c.commands[i].Check()
	default:
		_, err := proc.Watch(b.PID)
		return err
	}
}

func (c *comparer) runAll(ctx context.Context) (runs int, err error) {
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

// run runs scenario s on broker b. It returns an error only if the comparison cannot continue.
func (c *comparer) run(ctx context.Context, s, b int) (_ report.Run, err error) {
	config, broker := c.configs[s][b], c.Brokers[b]
	probe := launch.Probe{Target: config.Target, Connect: config.Login.Connect(config.Version, "")}
	var started *launch.Process
	if broker.Command != "" {
		c.progress.Show("starting")
		if started, err = launch.Start(ctx, c.commands[b], c.cpus, probe, 3*config.Timeout); err != nil {
			return report.Run{}, err
		}
		defer func() { err = errors.Join(err, started.Stop()) }()
		broker.PID = started.MeasurablePID()
	} else if err := probe.CheckServing(ctx, config.Timeout); err != nil && !c.versionAsked[b] {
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
	if !c.versionAsked[b] && broker.Version == "" { // not before the run, since a client warms a broker up
		c.report.Brokers[b].Version = probe.Version(ctx)
	}
	c.versionAsked[b] = true
	return c.newRun(&config.Scenario, result, failure), nil
}
