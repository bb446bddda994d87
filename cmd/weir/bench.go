package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"os"
	"time"

	"github.com/weirmq/weir/bench"
)

type benchCommand struct {
	Scenario string    `arg:"" help:"pairs0, pairs1, durable, fanout, fanin, sparse or idle."`
	Addr     string    `default:"127.0.0.1:1883" help:"The broker: HOST:PORT, or a tcp://, tls://, ws://, wss:// or unix:// URL."`
	TLS      clientTLS `embed:""`
	PID      int       `name:"pid" help:"The broker's process, to measure its CPU time and memory (Linux)."`
	Duration duration  `default:"3s" help:"How long to measure."`
	Clients  count     `default:"0" help:"Replaces the scenario's number of pairs, subscribers, publishers or idle clients."`
	Username string    `help:"The clients' user name."`
	Password string    `env:"WEIR_BENCH_PASSWORD" help:"Their password."`
	JSON     bool      `name:"json" help:"Print the result as JSON."`
}

func (c *benchCommand) Run(ctx context.Context) error {
	config, err := c.TLS.config()
	if err := cmp.Or(c.TLS.check(), err); err != nil {
		return err
	}
	if !c.TLS.given() {
		config = nil
	}
	result, err := bench.Run(ctx, bench.Options{
		Scenario: c.Scenario, Addr: c.Addr, PID: c.PID, Duration: time.Duration(c.Duration), Clients: int(c.Clients),
		Username: c.Username, Password: c.Password, TLS: config,
	})
	switch {
	case ctx.Err() != nil:
		return errors.New("interrupted")
	case result == nil:
		return err
	case result.Disconnected > 0:
		err = errors.Join(errors.New("the broker dropped connections, so the run does not count"), err)
	case !result.Valid():
		err = errors.Join(errors.New("not every message arrived once, in order and acknowledged, so the run does not count"), err)
	}
	if c.JSON {
		return errors.Join(json.NewEncoder(os.Stdout).Encode(result), err)
	}
	return errors.Join(result.Print(os.Stdout), err)
}
