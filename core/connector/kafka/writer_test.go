package kafka

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/mqtt"
)

var produceRequests = []kmsg.Key{kmsg.Produce}

func TestRecord(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t)
	idempotent := c.Fault(kfake.Fault{Keys: produceRequests, Observe: true, Count: -1, When: func(request kmsg.Request) bool {
		var batch kmsg.RecordBatch
		r, ok := request.(*kmsg.ProduceRequest)
		return ok && r.Acks == -1 && batch.ReadFrom(r.Topics[0].Partitions[0].Records) == nil && batch.ProducerID >= 0
	}})
	d := message(1<<62, "a/b", nil)
	d.ClientID, d.Retain = "dev", true
	d.Properties = mqtt.Properties{}.AddInt(mqtt.PayloadFormat, 1).AddInt(mqtt.MessageExpiry, 60).AddString(mqtt.ContentType, "c").
		AddString(mqtt.ResponseTopic, "r").AddString(mqtt.CorrelationData, "\xff").AddUser("client_id", "forged").AddUser("client_id", "")
	write(t, open(t, newSink(t, Config{URL: url})), d)

	r := readAll(t, c)[0]
	if string(r.Key) != "a/b" || r.Value == nil || len(r.Value) != 0 || !r.Timestamp.Equal(d.Time) {
		t.Errorf("got the key %q, the value %#v and the time %v", r.Key, r.Value, r.Timestamp)
	}
	want := "[{id 4611686018427387904} {time 2023-11-14T22:13:20Z} {client_id dev} {qos 1} {retain true} {payload_format 1} {expiry 60} " +
		"{content_type c} {response_topic r} {correlation_data \xff} {user.client_id forged} {user.client_id }]"
	if got := fmt.Sprintf("%s", r.Headers); got != want {
		t.Errorf("headers:\ngot  %q\nwant %q", got, want)
	}
	if idempotent.Hits() == 0 {
		t.Error("the request did not have acks=all and a producer id")
	}
}

// noise returns bytes that do not compress.
func noise(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// numbered returns messages with the ids 1 to n, on seven topics.
func numbered(n, payloadSize int) (batch []core.Delivery) {
	for i := range n {
		batch = append(batch, message(i+1, fmt.Sprint("topic/", i%7), noise(payloadSize)))
	}
	return batch
}

// writeHalving handles refusals as the runner does, and returns the ids of the messages that the runner would park.
func writeHalving(t *testing.T, w connector.Writer, batch []core.Delivery) (parked []uint64) {
	t.Helper()
	err := w.Write(t.Context(), batch)
	switch {
	case err == nil:
		return nil
	case !isRefusal(err):
		t.Fatal(err)
	case len(batch) == 1:
		return []uint64{batch[0].ID}
	}
	half := len(batch) / 2
	return append(writeHalving(t, w, batch[:half]), writeHalving(t, w, batch[half:])...)
}

// wantOnceInOrder checks that the topic has each message of the batch once, in order for each key, apart from those parked.
func wantOnceInOrder(t *testing.T, c *kfake.Cluster, batch []core.Delivery, parked ...uint64) {
	t.Helper()
	got, want := map[string][]string{}, map[string][]string{}
	for _, d := range batch {
		if !slices.Contains(parked, d.ID) {
			want[d.Topic] = append(want[d.Topic], fmt.Sprint(d.ID))
		}
	}
	for _, r := range readAll(t, c) {
		got[string(r.Key)] = append(got[string(r.Key)], string(r.Headers[0].Value))
	}
	if !maps.EqualFunc(got, want, slices.Equal) {
		t.Errorf("ids by key:\ngot  %v\nwant %v", got, want)
	}
}

func TestAFullBatchIsNotTooLarge(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t)
	batch := numbered(8192, 512)
	for i := range batch {
		batch[i].Topic = "one"
	}
	write(t, open(t, newSink(t, Config{URL: url})), batch...)
	wantOnceInOrder(t, c, batch)
}

func TestARefusalMakesNoDuplicateAndKeepsTheOrder(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{20_000, 2_000_000} {
		c, url := newCluster(t, kfake.BrokerConfigs(map[string]string{"message.max.bytes": fmt.Sprint(limit)}))
		batch := numbered(200, 500)
		batch[30].Payload, batch[100].Payload, batch[150].Payload = noise(limit), noise(limit-1000), noise(limit)
		w := open(t, newSink(t, Config{URL: url}))
		if parked := writeHalving(t, w, batch); !slices.Equal(parked, []uint64{31, 151}) {
			t.Errorf("limit %d: parked %v", limit, parked)
		}
		wantOnceInOrder(t, c, batch, 31, 151)
		if w, ok := w.(*writer); !ok || len(w.produced) > 0 {
			t.Errorf("limit %d: the writer still remembers messages", limit)
		}
	}
}

func TestMessagesWithoutIDsAreToldApart(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t)
	batch := []core.Delivery{message(0, "$SYS/a", nil), message(0, "$SYS/b", noise(2<<20)), message(0, "$SYS/c", nil)}
	writeHalving(t, open(t, newSink(t, Config{URL: url})), batch)
	wantOnceInOrder(t, c, []core.Delivery{batch[0], batch[2]})
}

func TestInvalidRecordsAreRefused(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t)
	w := open(t, newSink(t, Config{URL: url}))
	for _, code := range []*kerr.Error{kerr.InvalidRecord, kerr.InvalidTimestamp, kerr.RecordListTooLarge} {
		c.Fault(kfake.Fault{Keys: produceRequests, Err: code})
		if err := w.Write(t.Context(), numbered(1, 1)); !isRefusal(err) || !errors.Is(err, code) {
			t.Errorf("got %v, want a refusal with %s", err, code.Message)
		}
	}
}

func TestRetriesMakeNoDuplicate(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t)
	batch := numbered(300, 10)
	w := open(t, newSink(t, Config{URL: url}))
	write(t, w, batch[:100]...)
	c.Fault(kfake.Fault{Keys: produceRequests, Err: kerr.RequestTimedOut}) // after the records are appended
	write(t, w, batch[100:200]...)
	c.ShufflePartitionLeaders()
	write(t, w, batch[200:]...)
	wantOnceInOrder(t, c, batch)
}

func TestAnOutageNamesItsCause(t *testing.T) {
	t.Parallel()
	// franz-go gives up on the first error, retries the second a few times, and retries the third for ever.
	for _, code := range []*kerr.Error{kerr.TopicAuthorizationFailed, kerr.NotEnoughReplicas, kerr.NotEnoughReplicasAfterAppend} {
		t.Run(code.Message, func(t *testing.T) {
			t.Parallel()
			c, url := newCluster(t)
			s := newSink(t, Config{URL: url})
			s.retries, s.writeTimeout = 1, 3*time.Second
			c.Fault(kfake.Fault{Keys: produceRequests, Err: code, Count: -1})
			wantOutage(t, open(t, s).Write(t.Context(), numbered(3, 1)), code.Message+":")
		})
	}
}

func TestAStoppedClusterIsAnOutage(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t, kfake.NumBrokers(1))
	s := newSink(t, Config{URL: url})
	s.retries, s.writeTimeout = 1, 3*time.Second
	idle, busy := open(t, s), open(t, s)
	c.Close()
	wantOutage(t, idle.Ping(t.Context()), "connection refused")
	wantOutage(t, busy.Write(t.Context(), numbered(1, 1)), "connection refused")
}

func TestAStalledWriteEnds(t *testing.T) {
	t.Parallel()
	c, url := newCluster(t)
	c.ControlKey(kmsg.Produce.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
		c.KeepControl()
		return nil, nil, true // no response
	})
	s := newSink(t, Config{URL: url})
	s.writeTimeout = 200 * time.Millisecond
	wantOutage(t, open(t, s).Write(t.Context(), numbered(1, 1)), "timeout after 200ms")

	s.writeTimeout = time.Hour
	w := open(t, s)
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(200*time.Millisecond, cancel)
	if err := w.Write(ctx, numbered(1, 1)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want a cancellation", err)
	}
}
