package plugincmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/topicfilter"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

type testCommand struct {
	pluginArgument `embed:""`
	Events         string    `placeholder:"FILE" help:"Events to use in place of the samples, one JSON object a line."`
	ClientID       string    `name:"client-id" default:"sensor-1" help:"The sample client's id."`
	User           string    `default:"alice" help:"Its user name."`
	Password       string    `default:"secret" help:"Its password."`
	Topic          string    `placeholder:"TOPIC" help:"A topic that it publishes to. Default: USER/temp."`
	Payload        string    `default:"{\"temp\":21.5}" help:"What it publishes there."`
	Repeat         cli.Count `default:"1000" help:"How often each event is repeated, after all the verdicts, to time it. 0 leaves the cost out."`
}

// Validate checks the flags. Kong calls it, and reports a failure as a usage error.
func (c *testCommand) Validate() error {
	if err := mqtt.CheckTopic(c.Topic); err != nil && c.Topic != "" {
		return fmt.Errorf("--topic: %w", err)
	}
	return nil
}

// sampleResult is a sample and the result of running it.
type sampleResult struct {
	*sample
	prepare        func(*plugins.Call)
	input, verdict string
	outcome        string
	// noOpinion is true if an access is allowed only because the plugin has passed on it.
	noOpinion bool
	failure   error
	cost      time.Duration
}

// outcomes are the values of a sample's "expect" field.
var outcomes = []string{"allow", "deny", "pass", "challenge", "drop", "error"}

func (c *testCommand) Run(ctx context.Context) (err error) {
	samples := c.defaultSamples()
	if c.Events != "" {
		if samples, err = readSamples(c.Events); err != nil {
			return err
		}
	}
	level := new(slog.LevelVar)
	level.Set(slog.LevelDebug)
	chain, p, err := c.open(ctx, level)
	if err != nil {
		return err
	}
	defer chain.Close()
	var sent publishRecorder
	detach, err := chain.Attach(&sent)
	if err != nil {
		return err
	}
	runner := sampleRunner{chain, p.Plugin}
	client := hook.Client{ID: c.ClientID, Username: c.User, Address: "192.0.2.1:50000", Listener: "127.0.0.1:1883", Version: 5}
	results := runner.runAll(samples, client)
	detach()
	counters := p.Host.Counters()

	level.Set(slog.LevelError + 1)
	for i := 0; i < len(results) && c.Repeat > 0 && ctx.Err() == nil; i++ {
		if r := &results[i]; r.failure == nil && r.prepare != nil {
			r.cost = runner.meanTime(r.prepare, int(c.Repeat))
		}
	}
	return errors.Join(printResults(os.Stdout, results, sent.lines, counters), checkResults(results))
}

// sampleRunner calls one plugin in the way that a broker would.
type sampleRunner struct {
	chain  *plugins.Chain
	plugin plugins.Plugin
}

func (run sampleRunner) invoke(call *plugins.Call) {
	if call.Kind&hook.Events != 0 {
		call.Err = nil
		run.plugin.Run([]*plugins.Call{call})
	} else if !run.chain.Try(call) {
		done := make(chan struct{})
		run.chain.Submit([]*plugins.Call{call}, func() { close(done) })
		<-done
	}
}

// runAll runs each sample once. Changes that a sample or the plugin makes to the client carry over to the next sample. A
// default sample is skipped if the plugin does not have its hook.
func (run sampleRunner) runAll(samples []sample, client hook.Client) (results []sampleResult) {
	var last *plugins.Call
	for i := range samples {
		s := &samples[i]
		client = s.applyTo(client, last)
		if s.continuesLogin(last) {
			s.Method = last.Login.Method
		}
		r := sampleResult{sample: s, prepare: s.callPreparer(client, last), input: describeSample(s, &client)}
		if !run.chain.Has(s.kind) && s.place == "" {
			continue
		}
		last = new(plugins.Call)
		r.prepare(last)
		if run.chain.Has(s.kind) {
			run.invoke(last)
		} else {
			r.prepare = nil
		}
		r.outcome, r.verdict = describeVerdict(s, last)
		if s.kind != hook.Authenticate {
			r.noOpinion = r.outcome == "allow" && !last.Access.Granted
		} else if r.outcome == "allow" || r.outcome == "challenge" {
			client = *last.Client
		}
		r.failure = last.Err
		results = append(results, r)
	}
	return results
}

// meanTime returns the mean time of repeat calls in a row. It stops early after about 100 ms.
func (run sampleRunner) meanTime(prepare func(*plugins.Call), repeat int) time.Duration {
	var call plugins.Call
	n, start := 0, time.Now()
	// Reading the clock takes longer than some calls, so it is read only when n is a power of two.
	for ; n < repeat && (n&(n-1) != 0 || time.Since(start) < 100*time.Millisecond); n++ {
		prepare(&call)
		run.invoke(&call)
	}
	return time.Since(start) / time.Duration(max(n, 1))
}

// publishRecorder stands in for the broker, and records the messages that the plugin publishes.
type publishRecorder struct{ lines []string }

func (*publishRecorder) Vet(m *hook.Message) error {
	if topicfilter.Reserved(m.Topic) {
		return errors.New("$SYS is the broker's")
	}
	return nil
}

func (p *publishRecorder) Publish(_ context.Context, m *hook.Message) error {
	p.lines = append(p.lines, describeMessage(m))
	return nil
}

func printResults(to io.Writer, results []sampleResult, published []string, counters map[string]uint64) error {
	out := tabwriter.NewWriter(to, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "HOOK\tINPUT\tCOST\tVERDICT")
	for _, r := range results {
		cost := "-"
		if r.cost > 0 {
			cost = r.cost.String()
		}
		fmt.Fprintf(out, "%v\t%s\t%s\t%s\n", r.kind&-r.kind, r.input, cost, r.verdict)
	}
	for _, line := range published {
		fmt.Fprintln(out, "published", line)
	}
	for _, name := range slices.Sorted(maps.Keys(counters)) {
		fmt.Fprintln(out, "counter", name, "=", counters[name])
	}
	if refusedSampleClient(results) {
		fmt.Fprintln(out, "note: the sample client was refused, so a broker would ask nothing more; set --user and --password")
	}
	return out.Flush()
}

// refusedSampleClient reports whether the plugin denied the last default login, which is meant to succeed.
func refusedSampleClient(results []sampleResult) (refused bool) {
	for _, r := range results {
		if r.kind == hook.Authenticate && r.place == "" {
			refused = r.outcome == "deny"
		}
	}
	return refused
}

// checkResults returns an error if an outcome differs from the sample's "expect" field, or if the plugin failed on a
// sample without that field.
func checkResults(results []sampleResult) error {
	var errs []error
	failures := 0
	for _, r := range results {
		switch {
		case r.Expect != "" && r.Expect != r.outcome && (r.Expect != "pass" || !r.noOpinion):
			errs = append(errs, fmt.Errorf("%s: expected %s, got %s", r.place, r.Expect, r.outcome))
		case r.Expect == "" && r.failure != nil:
			failures++
		}
	}
	if failures > 0 {
		errs = append(errs, fmt.Errorf("the plugin failed on %d of %d events", failures, len(results)))
	}
	return errors.Join(errs...)
}
