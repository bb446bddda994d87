package benchcmd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/weirmq/weir/bench"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

type compareCommand struct {
	Scenarios []string `arg:"" optional:"" sep:"none" help:"Names from weir bench list, which parameters may follow: pairs0,protocol=5. Default: those from pairs0 to idle."`

	Broker        []string `required:"" sep:"none" placeholder:"NAME=ADDR" help:"A broker, and where it listens. Repeat it for each."`
	TLSAddr       []string `name:"tls-addr" sep:"none" placeholder:"NAME=ADDR" help:"Where it listens for the scenarios with tls, such as fleet,tls. Its first address then stays plain, even with --ca."`
	Start         []string `sep:"none" placeholder:"NAME=COMMAND" help:"A shell command that starts it afresh for each run. {dir} is an empty folder; {addr}, {host} and {port} come from its address, and {tls-addr} and {tls-port} from its TLS address."`
	PID           []string `name:"pid" sep:"none" placeholder:"NAME=PID" help:"Its process, if it is already running, to measure CPU time and memory (Linux)."`
	BrokerVersion []string `sep:"none" placeholder:"NAME=TEXT" help:"Its version, for the report. Default: what it says in $$SYS/broker/version."`
	BrokerCPUs    string   `name:"broker-cpus" placeholder:"LIST" help:"Pin the started brokers to these CPUs, like 0 or 0-3 (Linux)."`

	Rounds   cli.Count `default:"3" help:"How often each broker runs each scenario."`
	Baseline string    `placeholder:"NAME" help:"The broker that ratios refer to. Default: the first."`
	HTML     string    `name:"html" placeholder:"FILE" help:"Write a report with charts, as one page."`
	SVG      string    `name:"svg" placeholder:"FILE" help:"Write a summary chart."`
}

var defaultScenarios = []string{
	"pairs0", "pairs1", "durable", "workers", "ingest", "fleet", "trickle", "broadcast", "state", "pingpong",
	"fanout", "fanin", "sparse", "idle",
}

func (*compareCommand) Help() string {
	return `For example:

  weir bench compare pairs0 pairs0,protocol=5 idle --html report.html \
    --broker weir=127.0.0.1:1884 --start 'weir=weir serve --listen {addr} --data {dir} --admin off' \
    --broker mosquitto=127.0.0.1:1885 --start 'mosquitto=mosquitto -p {port}'

  weir bench compare fleet fleet,tls --ca ca.pem \
    --broker a=localhost:1883 --tls-addr a=localhost:8883 \
    --broker b=localhost:1884 --tls-addr b=localhost:8884`
}

func (c *compareCommand) Run(ctx context.Context, common *Command, version cli.Version) error {
	opts := bench.CompareOptions{
		Scenarios: c.Scenarios, Rounds: int(c.Rounds), Baseline: c.Baseline, BrokerCPUs: c.BrokerCPUs,
		CommandLine: append([]string{"weir"}, os.Args[1:]...), Version: "weir " + string(version),
	}
	if len(opts.Scenarios) == 0 {
		opts.Scenarios = defaultScenarios
	}
	var err error
	if opts.Common, err = common.prepare(); err != nil {
		return err
	}
	if opts.Brokers, err = c.brokers(); err != nil {
		return err
	}
	if err := errors.Join(checkWritable(c.HTML), checkWritable(c.SVG)); err != nil {
		return err
	}
	comparison, err := bench.Compare(ctx, opts)
	if ctx.Err() != nil {
		err = cli.ErrInterrupted
	}
	if comparison == nil {
		return err
	}
	if !comparison.Valid() {
		err = errors.Join(err, errors.New("some runs do not count"))
	}
	err = errors.Join(err, writeReport(c.HTML, comparison.WriteHTML), writeReport(c.SVG, comparison.WriteSVG))
	if common.Output.JSON {
		return errors.Join(err, common.Output.Print(os.Stdout, comparison, ""))
	}
	return errors.Join(err, comparison.Print(os.Stdout))
}

// checkWritable checks that a report can be written, so that a bad path is found before the runs. It does not change a
// file that exists.
func checkWritable(path string) error {
	if path == "" {
		return nil
	}
	_, missing := os.Lstat(path)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	if missing != nil {
		err = os.Remove(path)
	}
	return errors.Join(err, f.Close())
}

func writeReport(path string, write func(io.Writer) error) error {
	if path == "" {
		return nil
	}
	var text bytes.Buffer
	if err := write(&text); err != nil {
		return err
	}
	return os.WriteFile(path, text.Bytes(), 0o666)
}

func (c *compareCommand) brokers() (brokers []bench.Broker, err error) {
	for _, text := range c.Broker {
		name, addr, _ := strings.Cut(text, "=")
		if addr == "" {
			return nil, errors.New("--broker takes a name and an address, like weir=127.0.0.1:1883")
		}
		brokers = append(brokers, bench.Broker{Name: name, Addr: addr})
	}
	err = errors.Join(
		assignToBrokers(brokers, "--tls-addr", c.TLSAddr, func(b *bench.Broker, text string) bool { b.TLSAddr = text; return true }),
		assignToBrokers(brokers, "--start", c.Start, func(b *bench.Broker, text string) bool { b.Command = text; return true }),
		assignToBrokers(brokers, "--broker-version", c.BrokerVersion,
			func(b *bench.Broker, text string) bool { b.Version = text; return true }),
		assignToBrokers(brokers, "--pid", c.PID, func(b *bench.Broker, text string) bool {
			b.PID, _ = strconv.Atoi(text)
			return b.PID > 0
		}),
	)
	return brokers, err
}

// assignToBrokers gives each NAME=VALUE of a flag to the broker of that name. A value is not
// quoted in an error, since a command may hold a secret.
func assignToBrokers(brokers []bench.Broker, flag string, values []string, set func(*bench.Broker, string) bool) error {
	done := map[string]bool{}
	for _, text := range values {
		name, value, _ := strings.Cut(text, "=")
		switch i := slices.IndexFunc(brokers, func(b bench.Broker) bool { return b.Name == name }); {
		case i < 0:
			return fmt.Errorf("%s must begin with the name of a --broker and =", flag)
		case done[name]:
			return fmt.Errorf("%s is given twice for %s", flag, name)
		case strings.TrimSpace(value) == "" || !set(&brokers[i], value):
			return fmt.Errorf("%s has no proper value for %s", flag, name)
		}
		done[name] = true
	}
	return nil
}
