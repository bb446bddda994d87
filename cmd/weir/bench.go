package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"time"

	"github.com/weirmq/weir/bench"
)

type benchCommand struct {
	Scenario string   `arg:"" help:"pairs0, pairs1, durable, fanout, fanin, sparse or idle."`
	Addr     string   `default:"127.0.0.1:1883" help:"The broker, as HOST:PORT."`
	PID      int      `name:"pid" help:"The broker's process, to measure its CPU time and memory (Linux)."`
	Duration duration `default:"3s" help:"How long to measure."`
	Clients  count    `default:"0" help:"Replaces the scenario's number of pairs, subscribers, publishers or idle clients."`
	JSON     bool     `name:"json" help:"Print the result as JSON."`
}

func (c *benchCommand) Run(ctx context.Context) error {
	result, err := bench.Run(ctx, bench.Options{
		Scenario: c.Scenario, Addr: c.Addr, PID: c.PID, Duration: time.Duration(c.Duration), Clients: int(c.Clients),
	})
	if err != nil {
		return err
	}
	if c.JSON {
		err = json.NewEncoder(os.Stdout).Encode(result)
	} else {
		err = result.Print(os.Stdout)
	}
	if err == nil && !result.Valid() {
		err = errors.New("messages were lost, doubled or out of order, so the run does not count")
	}
	return err
}
