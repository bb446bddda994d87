package kafka

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
)

const (
	topic    = "events"
	password = "hunter2"
)

// newCluster starts a fake Kafka whose topic has four partitions, and returns the URL of that topic.
func newCluster(t *testing.T, options ...kfake.Opt) (*kfake.Cluster, string) {
	t.Helper()
	c, err := kfake.NewCluster(append(options, kfake.SeedTopics(4, topic))...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c, "kafka://" + strings.Join(c.ListenAddrs(), ",") + "/" + topic
}

func newSink(t *testing.T, config Config) *Sink {
	t.Helper()
	s, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func open(t *testing.T, s *Sink) connector.Writer {
	t.Helper()
	w, err := s.Open(t.Context(), "c")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(w.Close)
	return w
}

func message(n int, mqttTopic string, payload []byte) core.Delivery {
	m := core.Message{Topic: mqttTopic, Payload: payload, QoS: 1}
	return core.Delivery{Message: m, ID: uint64(n), Position: uint64(n), Time: time.Unix(1_700_000_000, 0)}
}

func write(t *testing.T, w connector.Writer, batch ...core.Delivery) {
	t.Helper()
	if err := w.Write(t.Context(), batch); err != nil {
		t.Fatal(err)
	}
}

// readAll returns every record of the topic.
func readAll(t *testing.T, c *kfake.Cluster) (records []*kgo.Record) {
	t.Helper()
	total := 0
	for _, p := range c.PartitionInfos(topic) {
		total += int(p.HighWatermark)
	}
	client, err := kgo.NewClient(kgo.SeedBrokers(c.ListenAddrs()...), kgo.ConsumeTopics(topic), kgo.FetchMaxWait(50*time.Millisecond))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for len(records) < total {
		fetches := client.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			t.Fatal(err)
		}
		records = append(records, fetches.Records()...)
	}
	return records
}

func isRefusal(err error) bool {
	_, ok := errors.AsType[*connector.Refusal](err)
	return ok
}

func wantOutage(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || isRefusal(err) || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), password) {
		t.Errorf("got %T %v, want an outage with %q and no password", err, err, text)
	}
}
