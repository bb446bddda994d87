// Package benchcmd has weir bench, the command line of package bench.
package benchcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/weirmq/weir/bench"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

// Command is weir bench, with the flags that its subcommands share.
type Command struct {
	One     runCommand     `cmd:"" group:"Measure any broker" name:"run" default:"withargs" help:"Run one scenario against a broker. The word run may be left out."`
	Compare compareCommand `cmd:"" group:"Measure any broker" help:"Run scenarios against several brokers in turn, and report."`
	List    listCommand    `cmd:"" group:"Measure any broker" help:"List the scenarios."`

	Load loadFlags `embed:"" group:"The load, in place of the scenario's own"`

	TLS      cli.ClientTLS  `embed:""`
	Username string         `help:"The clients' user name."`
	Password string         `env:"WEIR_BENCH_PASSWORD" help:"Their password."`
	Source   []string       `placeholder:"IP|CIDR" help:"Local addresses to connect from, when one has too few ports."`
	Threads  cli.Count      `placeholder:"N" help:"The generator's event loops. Default: one for each CPU that it may use."`
	CPUs     string         `name:"cpus" placeholder:"LIST" help:"Pin the generator to these CPUs, like 1 or 4-7 (Linux)."`
	Quiet    bool           `short:"q" help:"Show no progress."`
	Output   cli.OutputFlag `embed:""`
}

// Help returns the examples for --help.
func (*Command) Help() string {
	return `For example:

  weir bench pairs0 --addr 127.0.0.1:1883 --pid 1234
  weir bench fleet --tls --addr localhost:8883 --ca ca.pem
  weir bench custom --clients 100 --qos 1 --rate 5000 --payload 4KiB`
}

// loadFlags override the parameters of a scenario. Most are strings, because package bench parses them in the same way as
// the parameters that follow a scenario's name.
type loadFlags struct {
	Duration    cli.Duration `default:"3s" help:"How long to measure."`
	Clients     cli.Count    `placeholder:"N" help:"The number of pairs, subscribers, publishers or idle clients, whichever the scenario has many of."`
	Shape       string       `help:"pairs, fanout, fanin, or shared for a shared subscription." placeholder:"SHAPE"`
	Publishers  string       `placeholder:"N" help:"The number of publishers."`
	Subscribers string       `placeholder:"N" help:"The number of subscribers."`
	Protocol    string       `placeholder:"VERSION" help:"3.1, 3.1.1 or 5."`
	QoS         string       `name:"qos" placeholder:"0|1|2" help:"The QoS of messages and subscriptions."`
	Payload     string       `placeholder:"SIZE" help:"Like 64 or 256KiB. Below 16 bytes, messages are only counted."`
	Rate        string       `placeholder:"N" help:"Messages a second from all publishers together, or 0 for as many as the window allows."`
	Window      string       `placeholder:"N" help:"How many messages a publisher may be ahead of its subscribers."`
	Batch       string       `placeholder:"N" help:"How many it writes at a time."`
	Persistent  *bool        `negatable:"" help:"Use persistent sessions, which are removed afterwards."`
	Retain      *bool        `negatable:"" help:"Publish retained messages, which are cleared afterwards."`
	TLS         *bool        `name:"tls" negatable:"" help:"Connect with TLS 1.3 and X25519."`
	ConnectRate string       `placeholder:"N" help:"Connections a second, or 0 for 64 at a time."`
	Prefix      string       `placeholder:"TOPIC" help:"What all topics begin with."`
	KeepAlive   string       `name:"keepalive" placeholder:"TIME" help:"The clients' keep alive. Default: 1h."`
	Timeout     string       `placeholder:"TIME" help:"How long the broker may deliver nothing; three times that while connecting. Default: 10s."`
}

func (f *loadFlags) parameters() (string, error) {
	var list []string
	for name, value := range map[string]*bool{"persistent": f.Persistent, "retain": f.Retain, "tls": f.TLS} {
		if value != nil {
			list = append(list, fmt.Sprint(name, "=", *value))
		}
	}
	for name, value := range map[string]string{
		"shape": f.Shape, "publishers": f.Publishers, "subscribers": f.Subscribers, "protocol": f.Protocol, "qos": f.QoS,
		"payload": f.Payload, "rate": f.Rate, "window": f.Window, "batch": f.Batch, "connect-rate": f.ConnectRate,
		"prefix": f.Prefix, "keepalive": f.KeepAlive, "timeout": f.Timeout,
	} {
		if strings.Contains(value, ",") {
			return "", fmt.Errorf("--%s cannot have a comma", name)
		}
		if value != "" {
			list = append(list, name+"="+value)
		}
	}
	return strings.Join(list, ","), nil
}

// prepare readies the process for generating load, and returns the options that all runs share.
func (c *Command) prepare() (bench.Options, error) {
	config, tlsErr := c.TLS.Config()
	parameters, err := c.Load.parameters()
	opts := bench.Options{
		Parameters: parameters, Duration: time.Duration(c.Load.Duration), Clients: int(c.Load.Clients),
		Username: c.Username, Password: c.Password, Sources: strings.Join(c.Source, ","), Threads: int(c.Threads), CPUs: c.CPUs,
	}
	if c.TLS.Given() {
		opts.TLS = config
	}
	if !c.Quiet {
		opts.Progress = os.Stderr
	}
	// Give the Go scheduler one spare processor. Without it, the runtime takes the processor from each event loop that
	// blocks, and must wake a thread to give it back.
	if procs := runtime.GOMAXPROCS(0); procs == runtime.NumCPU() {
		runtime.GOMAXPROCS(procs + 1)
	}
	return opts, cmp.Or(c.TLS.Check(), tlsErr, err)
}

type runCommand struct {
	Scenario string   `arg:"" help:"A name from weir bench list, which parameters may follow: pairs0,qos=2,payload=4KiB."`
	Addr     []string `default:"127.0.0.1:1883" sep:"none" placeholder:"ADDR" help:"The broker: HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL. For a cluster, repeat it or give a list with commas. Default: ${default}."`
	PID      int      `name:"pid" help:"The broker's process, to measure its CPU time and memory (Linux)."`
}

func (c *runCommand) Run(ctx context.Context, common *Command) error {
	opts, err := common.prepare()
	if err != nil {
		return err
	}
	opts.Scenario, opts.PID = c.Scenario, c.PID
	opts.Addr, opts.OtherAddrs = splitAddrs(c.Addr)
	result, err := bench.Run(ctx, opts)
	switch {
	case ctx.Err() != nil:
		return cli.ErrInterrupted
	case result == nil:
		return err
	}
	err = errors.Join(result.Err(), err)
	if common.Output.JSON {
		_, printErr := fmt.Print(cli.JSONText(result, ""))
		return errors.Join(printErr, err)
	}
	return errors.Join(result.Print(os.Stdout), err)
}

type listCommand struct{}

func (listCommand) Run(common *Command) error {
	if common.Output.JSON {
		return errors.New("the list has no JSON form")
	}
	return bench.PrintScenarios(os.Stdout)
}

// splitAddrs returns the first address, and the others as a comma-separated list. A comma in the path of the first
// address does not split it.
func splitAddrs(lists []string) (first, others string) {
	first, rest := lists[0], lists[1:]
	if head, tail, isList := strings.Cut(first, ","); isList && (!strings.Contains(head, "/") || strings.Contains(tail, "://")) {
		first, rest = head, append([]string{tail}, rest...)
	}
	return first, strings.Join(rest, ",")
}
