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

// Validate is called by kong, so that this is a usage error.
func (c *testCommand) Validate() error {
	if err := mqtt.CheckTopic(c.Topic); err != nil && c.Topic != "" {
		return fmt.Errorf("--topic: %w", err)
	}
	return nil
}

// sampleResult is one sample and what came of it.
type sampleResult struct {
	*sample
	prepare        func(*plugins.Call)
	input, verdict string
	outcome        string
	// noOpinion tells that an access is allowed only because the plugin has no opinion.
	noOpinion bool
	failure   error
	cost      time.Duration
}

// outcomes are what a sample may expect.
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
	bench := sampleRunner{chain, p.Plugin}
	results := bench.runAll(samples, hook.Client{ID: c.ClientID, Username: c.User, Address: "192.0.2.1:50000", Listener: "127.0.0.1:1883", Version: 5})
	detach()
	counters := p.Host.Counters()

	level.Set(slog.LevelError + 1)
	for i := 0; i < len(results) && c.Repeat > 0 && ctx.Err() == nil; i++ {
		if t := &results[i]; t.failure == nil && t.prepare != nil {
			t.cost = bench.meanTime(t.prepare, int(c.Repeat))
		}
	}
	return errors.Join(printResults(os.Stdout, results, sent.lines, counters), checkResults(results))
}

// sampleRunner asks one plugin as a broker would.
type sampleRunner struct {
	chain  *plugins.Chain
	plugin plugins.Plugin
}

func (b sampleRunner) invoke(call *plugins.Call) {
	if call.Kind&hook.Events != 0 {
		call.Err = nil
		b.plugin.Run([]*plugins.Call{call})
	} else if !b.chain.Try(call) {
		done := make(chan struct{})
		b.chain.Submit([]*plugins.Call{call}, func() { close(done) })
		<-done
	}
}

// runAll runs each sample once. The client stays as the samples, and the plugin, have left it. A default
// sample for a hook that the plugin lacks is left out.
func (b sampleRunner) runAll(samples []sample, client hook.Client) (results []sampleResult) {
	var last *plugins.Call
	for i := range samples {
		s := &samples[i]
		if client = s.applyTo(client, last); s.continuesLogin(last) {
			s.Method = last.Login.Method
		}
		t := sampleResult{sample: s, prepare: s.callPreparer(client, last), input: describeSample(s, &client)}
		if !b.chain.Has(s.kind) && s.place == "" {
			continue
		}
		last = new(plugins.Call)
		if t.prepare(last); b.chain.Has(s.kind) {
			b.invoke(last)
		} else {
			t.prepare = nil
		}
		if t.outcome, t.verdict = describeVerdict(s, last); s.kind != hook.Authenticate {
			t.noOpinion = t.outcome == "allow" && !last.Access.Granted
		} else if t.outcome == "allow" || t.outcome == "challenge" {
			client = *last.Client
		}
		t.failure = last.Err
		results = append(results, t)
	}
	return results
}

// meanTime returns the mean of up to repeat calls, one after another, or of as many as fit in about 100 ms.
func (b sampleRunner) meanTime(prepare func(*plugins.Call), repeat int) time.Duration {
	var call plugins.Call
	n, start := 0, time.Now()
	for ; n < repeat && (n&(n-1) != 0 || time.Since(start) < 100*time.Millisecond); n++ { // the clock costs more than some calls
		prepare(&call)
		b.invoke(&call)
	}
	return time.Since(start) / time.Duration(max(n, 1))
}

// publishRecorder takes a plugin's own messages in place of a broker.
type publishRecorder struct{ lines []string }

func (*publishRecorder) Vet(m *hook.Message) error {
	if topicfilter.Reserved(m.Topic) {
		return errors.New("$SYS is the broker's")
	}
	return nil
}

func (b *publishRecorder) Publish(_ context.Context, m *hook.Message) error {
	b.lines = append(b.lines, describeMessage(m))
	return nil
}

func printResults(to io.Writer, results []sampleResult, published []string, counters map[string]uint64) error {
	out := tabwriter.NewWriter(to, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "HOOK\tINPUT\tCOST\tVERDICT")
	for _, t := range results {
		cost := "-"
		if t.cost > 0 {
			cost = t.cost.String()
		}
		fmt.Fprintf(out, "%v\t%s\t%s\t%s\n", t.kind&-t.kind, t.input, cost, t.verdict)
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

// refusedSampleClient reports whether the last of the default logins, the one meant to succeed, is denied.
func refusedSampleClient(results []sampleResult) (refused bool) {
	for _, t := range results {
		if t.kind == hook.Authenticate && t.place == "" {
			refused = t.outcome == "deny"
		}
	}
	return refused
}

// checkResults fails for a verdict that was not expected, and for a failure that was not.
func checkResults(results []sampleResult) error {
	var errs []error
	failures := 0
	for _, t := range results {
		switch {
		case t.Expect != "" && t.Expect != t.outcome && (t.Expect != "pass" || !t.noOpinion):
			errs = append(errs, fmt.Errorf("%s: expected %s, got %s", t.place, t.Expect, t.outcome))
		case t.Expect == "" && t.failure != nil:
			failures++
		}
	}
	if failures > 0 {
		errs = append(errs, fmt.Errorf("the plugin failed on %d of %d events", failures, len(results)))
	}
	return errors.Join(errs...)
}
