package connector_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/connector/httpsink"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleSet() {
	posted := make(chan string, 1)
	service := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		posted <- string(body)
	}))
	defer service.Close()
	dir, err := os.MkdirTemp("", "weir")
	check(err)
	defer os.RemoveAll(dir)
	ctx, quiet := context.Background(), slog.New(slog.DiscardHandler)

	broker, err := core.New(core.Config{DataDir: dir, Logger: quiet})
	check(err)
	defer broker.Close()
	sink, err := httpsink.New(httpsink.Config{URL: service.URL})
	check(err)
	set := connector.NewSet(broker, quiet)
	defer set.Close()
	check(set.Apply(ctx, connector.Config{
		Consumer: core.ConsumerConfig{Name: "alarms", Filters: []string{"alarms/#"}},
		Driver:   connector.FromSink(sink),
	}))

	check(broker.Publish(ctx, core.Message{Topic: "alarms/7", Payload: []byte("smoke"), QoS: 1}))
	fmt.Println(strings.Contains(<-posted, `"payload":"smoke"`))
	// Output: true
}
