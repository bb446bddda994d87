package bridge_test

import (
	"context"
	"log"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/connector/bridge"
)

func Example() {
	broker, err := core.New(core.Config{DataDir: "weir-data"})
	if err != nil {
		log.Fatal(err)
	}
	defer broker.Close()
	hub, err := bridge.New(bridge.Config{
		URLs:   []string{"tls://hub.example:8883"},
		Routes: []bridge.Route{{Direction: bridge.Out, Filter: "sensors/#", QoS: 1, RemotePrefix: "site-7/"}},
	})
	if err == nil {
		set := connector.NewSet(broker, nil)
		defer set.Close()
		err = set.Apply(context.Background(), connector.Config{Consumer: core.ConsumerConfig{Name: "hub"}, Driver: hub})
	}
	if err != nil {
		log.Print(err)
	}
}
