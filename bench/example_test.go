package bench_test

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/weirmq/weir/bench"
	"github.com/weirmq/weir/core"
)

func Example() {
	dir, err := os.MkdirTemp("", "weir")
	check(err)
	defer os.RemoveAll(dir)
	broker, err := core.New(core.Config{DataDir: dir})
	check(err)
	defer broker.Close()
	addr, err := broker.Listen("127.0.0.1:0")
	check(err)

	result, err := bench.Run(context.Background(), bench.Options{Scenario: "pairs1", Addr: addr.String(), Duration: 100 * time.Millisecond})
	check(err)
	fmt.Println(result.Connections, "connections,", result.Lost, "lost")
	// Output: 100 connections, 0 lost
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
