package core_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/weirmq/weir/core"
)

func Example() {
	dir, err := os.MkdirTemp("", "weir")
	check(err)
	defer os.RemoveAll(dir)

	broker, err := core.New(core.Config{DataDir: dir})
	check(err)
	defer broker.Close()
	_, err = broker.Listen("127.0.0.1:0") // for MQTT clients
	check(err)

	ctx := context.Background()
	readings, err := broker.Subscribe(ctx, "site/+/temp")
	check(err)
	defer readings.Close()

	check(broker.Publish(ctx, core.Message{Topic: "site/17/temp", Payload: []byte("21.5"), QoS: 1}))
	m, err := readings.Next(ctx)
	check(err)
	fmt.Printf("%s %s\n", m.Topic, m.Payload)
	// Output: site/17/temp 21.5
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
