// Package bench puts a standard load on any MQTT broker, checks that every message arrives once and
// in order, and measures the broker's use of CPU and memory. [Run] makes one run, and [Compare]
// compares several brokers.
package bench

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/weirmq/weir/bench/internal/load"
	"github.com/weirmq/weir/bench/internal/proc"
	"github.com/weirmq/weir/bench/internal/progress"
	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/bench/internal/transport"
)

// Options says what to run.
type Options struct {
	// Scenario is a name from [PrintScenarios], optionally followed by parameters:
	// "pairs0,protocol=5,payload=4KiB". The parameters are shape, clients, publishers, subscribers,
	// protocol, qos, payload, rate, window, batch, persistent, retain, tls, connect-rate, prefix,
	// keepalive, duration and timeout.
	Scenario string
	// Parameters holds more parameters in the same form. The parameters in Scenario override them.
	Parameters string
	// Addr is the broker's HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL. If the
	// scenario has the parameter tls, HOST:PORT is a TLS address.
	Addr string
	// OtherAddrs lists more nodes of the same cluster, separated by commas. The clients are spread
	// over all the nodes. The subscriber of a pair connects to the node after its publisher's node.
	OtherAddrs string
	// PID, if not 0, is the broker's process on this machine. The CPU time and memory of that
	// process and its descendants are then measured. That needs Linux.
	PID int
	// Duration is how long to measure. It is preceded by a warm-up of a sixth of Duration, but at
	// most 30 seconds.
	Duration time.Duration
	// Clients, if not 0, replaces the scenario's number of pairs, subscribers, publishers or
	// idle clients.
	Clients int
	// Username and Password, unless empty, are sent by every client.
	Username, Password string
	// TLS, if not nil, replaces the defaults for tls:// and wss://, and makes HOST:PORT a TLS address.
	TLS *tls.Config
	// Sources, unless empty, lists the local addresses to connect from: "127.0.0.2,127.0.1.0/24".
	Sources string
	// Threads is the number of the generator's event loops. 0 means one for each CPU.
	Threads int
	// CPUs, unless empty, is a list like "0,2-5" to which this whole process is pinned during the call.
	// That needs Linux. The broker should not run on these CPUs, because at a fixed rate the generator
	// then polls before each message is due.
	CPUs string
	// Progress, if not nil, receives progress reports: a line that is updated in place if it is a
	// terminal, and otherwise an occasional new line.
	Progress io.Writer
}

// Run runs one scenario. Lost messages are reported in the result, and are not an error. If Run
// fails after the load has begun, it returns both a result and an error.
func Run(ctx context.Context, opts Options) (*Result, error) {
	config, err := opts.config("")
	if err != nil {
		return nil, err
	}
	if config.Broker, err = proc.Watch(opts.PID); err != nil {
		return nil, err
	}
	unpin, err := opts.pin()
	if err != nil {
		return nil, err
	}
	defer unpin()
	config.Progress = progress.New(opts.Progress)
	config.Progress.Title = config.Name
	return measure(ctx, config)
}

func measure(ctx context.Context, config load.Config) (*Result, error) {
	outcome, err := load.Run(ctx, config)
	if outcome == nil {
		return nil, err
	}
	return newResult(&config, outcome), err
}

// config validates the options and converts them. It leaves the fields Broker and Progress unset.
// tlsAddr, unless empty, replaces Addr in a scenario that has the parameter tls.
func (o *Options) config(tlsAddr string) (load.Config, error) {
	config := load.Config{Login: load.Login{Username: o.Username, Password: o.Password}, Threads: o.Threads, OwnCPUs: o.CPUs != ""}
	common := "duration=" + o.Duration.String()
	if o.Clients > 0 {
		common += fmt.Sprint(",clients=", o.Clients)
	}
	s, err := scenario.Parse(o.Scenario, common+","+o.Parameters)
	const maxThreads = 1024
	switch {
	case err != nil:
		return config, err
	case o.Threads < 0 || o.Threads > maxThreads:
		return config, fmt.Errorf("the generator can have up to %d threads", maxThreads)
	case len(o.Username) > math.MaxUint16 || len(o.Password) > math.MaxUint16 || !utf8.ValidString(o.Username):
		return config, errors.New("the user name must be UTF-8, and it and the password at most 65,535 bytes")
	}
	config.Scenario = *s
	if config.Target, err = o.target(s, tlsAddr); err != nil {
		return config, err
	}
	config.Target.Place = func(client int) int {
		if client >= s.Publishers {
			return client - s.Publishers + 1
		}
		return client
	}
	for address := range strings.FieldsFuncSeq(o.OtherAddrs, func(r rune) bool { return r == ',' }) {
		err = errors.Join(err, config.Target.AddNode(strings.TrimSpace(address)))
	}
	return config, err
}

func (o *Options) target(s *scenario.Scenario, tlsAddr string) (*transport.Target, error) {
	switch {
	case s.TLS:
		return transport.NewTarget(cmp.Or(tlsAddr, o.Addr), standardTLS(o.TLS), o.Sources)
	case tlsAddr == "":
		return transport.NewTarget(o.Addr, o.TLS, o.Sources)
	}
	// The broker has a separate TLS address, so the certificates must not turn Addr into one.
	target, err := transport.NewTarget(o.Addr, nil, o.Sources)
	if err == nil {
		target.TLS = o.TLS
	}
	return target, err
}

// standardTLS returns a copy of config, which may be nil, that uses TLS 1.3 and X25519 unless config
// chooses otherwise. With Go's defaults, only some brokers would do a post-quantum key exchange, so
// the brokers would not do the same work.
func standardTLS(config *tls.Config) *tls.Config {
	config = cmp.Or(config, new(tls.Config)).Clone()
	if config.MinVersion == 0 && config.MaxVersion == 0 {
		config.MinVersion = tls.VersionTLS13
	}
	if config.CurvePreferences == nil {
		config.CurvePreferences = []tls.CurveID{tls.X25519}
	}
	return config
}

func (o *Options) pin() (undo func(), err error) {
	cpus, err := proc.ParseCPUs(o.CPUs)
	if cpus == nil {
		return func() {}, err
	}
	before := proc.Allowed()
	return func() { _ = before.PinProcess() }, cpus.PinProcess()
}

// PrintScenarios writes a table of the scenarios.
func PrintScenarios(w io.Writer) error {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, name := range scenario.Names() {
		s, err := scenario.Parse(name, "")
		if err != nil {
			return err
		}
		fmt.Fprintf(table, "%s\t%v\n", name, s)
	}
	_ = table.Flush() // writing to memory cannot fail
	_, err := io.WriteString(w, text.String())
	return err
}
