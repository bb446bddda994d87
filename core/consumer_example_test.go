package core_test

import (
	"context"
	"fmt"
	"os"

	"github.com/weirmq/weir/core"
)

func ExampleBroker_Consume() {
	dir, err := os.MkdirTemp("", "weir")
	check(err)
	defer os.RemoveAll(dir)
	broker, err := core.New(core.Config{DataDir: dir})
	check(err)
	defer broker.Close()

	ctx := context.Background()
	consumer, err := broker.Consume(core.ConsumerConfig{Name: "archive", Filters: []string{"site/+/temp"}})
	check(err)
	defer consumer.Close()
	check(consumer.Declared(ctx)) // call Listen after this, so that the consumer misses no client's message

	// The backlog collects messages, although no session is open yet.
	check(broker.Publish(ctx, core.Message{Topic: "site/17/temp", Payload: []byte("21.5"), QoS: 1}))
	check(broker.Publish(ctx, core.Message{Topic: "site/18/temp", Payload: []byte("19.0"), QoS: 1}))

	session, err := consumer.Open(ctx, 100) // up to 100 messages may be unacknowledged
	check(err)
	defer session.Close()
	for left := 2; left > 0; {
		batch, err := session.Next(ctx)
		check(err)
		for _, m := range batch.Deliveries {
			fmt.Printf("%d %s %s\n", m.Position, m.Topic, m.Payload)
			session.Ack(m.PacketID) // without this, the next session would get the message again
			left--
		}
	}
	// Output:
	// 1 site/17/temp 21.5
	// 2 site/18/temp 19.0
}
