package connector_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/connector/internal/brokertest"
	"github.com/weirmq/weir/internal/mqtttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// fakeSink records the payloads that it takes. It is its own writer.
type fakeSink struct {
	mu sync.Mutex
	// judge returns the result of a write. If it is nil, all writes succeed.
	judge         func(ctx context.Context, batch []core.Delivery) error
	openErr       error
	payloads      []string
	opens, writes int
}

func (*fakeSink) Describe() (kind, target string) { return "fake", "nowhere" }
func (*fakeSink) Ping(context.Context) error      { return nil }
func (*fakeSink) Close()                          {}

func (s *fakeSink) Open(context.Context, string) (connector.Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.opens++
	return s, s.openErr
}

func (s *fakeSink) Write(ctx context.Context, batch []core.Delivery) (err error) {
	if s.judge != nil {
		err = s.judge(ctx, batch)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writes++
	for i := 0; err == nil && i < len(batch); i++ {
		s.payloads = append(s.payloads, string(batch[i].Payload))
	}
	return err
}

func (s *fakeSink) comeUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.openErr = nil
}

func (s *fakeSink) counts() (opens, writes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.opens, s.writes
}

// expect waits until the sink has as many payloads as wanted, and compares them.
func (s *fakeSink) expect(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	mqtttest.Within(func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		got = slices.Clone(s.payloads)
		return len(got) >= len(want)
	})
	if !slices.Equal(got, want) {
		t.Fatalf("the sink has %d payloads, want %d:\n%.300s\n%.300s", len(got), len(want), fmt.Sprint(got), fmt.Sprint(want))
	}
}

func (s *fakeSink) config(name string, filters ...string) connector.Config {
	return connector.Config{Consumer: core.ConsumerConfig{Name: name, Filters: filters}, Driver: connector.FromSink(s), Revision: "1"}
}

// publishAll publishes each payload to the topic t at QoS 1, and waits for the acknowledgements.
func publishAll(b *brokertest.Broker, payloads ...string) {
	c := b.Connect("device")
	for part := range slices.Chunk(payloads, 500) {
		for _, payload := range part {
			c.Send(c.Message("t", payload, 1))
		}
		c.Expect(slices.Repeat([]string{"PUBACK *"}, len(part))...)
	}
	c.Disconnect()
}

func numbers(n int) (list []string) {
	for i := range n {
		list = append(list, strconv.Itoa(i))
	}
	return list
}

var errDown = errors.New("the system is down")

func TestABacklogIsWrittenInBatchesAfterAnOutage(t *testing.T) {
	t.Parallel()
	b, sink := brokertest.New(t), &fakeSink{openErr: errDown}
	b.Apply(sink.config("s", "t"))
	publishAll(b, numbers(20_000)...)
	b.AwaitLog(`msg="connector is down" connector=s cause="the system is down"`)
	b.Restart()
	sink.comeUp()
	b.Apply(sink.config("s", "t"))
	sink.expect(t, numbers(20_000)...)
	b.AwaitCounts("s", 0, 0)
	if _, writes := sink.counts(); writes > 200 {
		t.Errorf("it took %d writes", writes)
	}
}

func TestAFailedWriteIsRepeatedWithTheSameIDs(t *testing.T) {
	t.Parallel()
	var ids []uint64
	b, sink := brokertest.New(t), &fakeSink{judge: func(_ context.Context, batch []core.Delivery) error {
		if ids = append(ids, batch[0].ID); len(ids) < 3 {
			return errDown
		}
		return nil
	}}
	b.Apply(sink.config("s", "t"))
	publishAll(b, "a")
	sink.expect(t, "a")
	if ids[0] == 0 || len(slices.Compact(ids)) != 1 {
		t.Errorf("the ids were %v", ids)
	}
	// A sink that opens and then fails to write stays down, and is logged once.
	mqtttest.Eventually(t, "it is up again", func() bool { return strings.Count(b.Log(), "connector is up") == 2 })
	if n := strings.Count(b.Log(), "connector is down"); n != 1 {
		t.Errorf("the outage is logged %d times", n)
	}
}

func TestRefusedMessagesAreSingledOutAndParked(t *testing.T) {
	t.Parallel()
	isBad := func(payload string) bool {
		return payload == "0" || payload == "777" || payload == "778" || payload == "4999"
	}
	b, sink := brokertest.New(t), &fakeSink{openErr: errDown, judge: func(_ context.Context, batch []core.Delivery) error {
		if slices.ContainsFunc(batch, func(d core.Delivery) bool { return isBad(string(d.Payload)) }) {
			return &connector.Refusal{Cause: errors.New("not a number")}
		}
		return nil
	}}
	b.Apply(sink.config("s", "t"))
	publishAll(b, numbers(5000)...)
	sink.comeUp()
	sink.expect(t, slices.DeleteFunc(numbers(5000), isBad)...)
	b.AwaitCounts("s", 0, 4)
	b.AwaitLog(`msg="message parked" connector=s topic=t cause="not a number"`)
	if _, writes := sink.counts(); writes > 300 {
		t.Errorf("it took %d writes", writes)
	}
}

func TestABatchThatIsTooLargeParksNothing(t *testing.T) {
	t.Parallel()
	b, sink := brokertest.New(t), &fakeSink{openErr: errDown, judge: func(_ context.Context, batch []core.Delivery) error {
		if len(batch) > 50 {
			return &connector.Refusal{Cause: errors.New("too large")}
		}
		return nil
	}}
	b.Apply(sink.config("s", "t"))
	publishAll(b, numbers(3000)...)
	sink.comeUp()
	sink.expect(t, numbers(3000)...)
	b.AwaitCounts("s", 0, 0)
}

func TestASinkThatIsBusyIsLeftAloneAsLongAsItAsks(t *testing.T) {
	t.Parallel()
	var writtenAt []time.Time
	b, sink := brokertest.New(t), &fakeSink{judge: func(context.Context, []core.Delivery) error {
		if writtenAt = append(writtenAt, time.Now()); len(writtenAt) == 1 {
			return &connector.Busy{Cause: errDown, RetryAfter: time.Second}
		}
		return nil
	}}
	b.Apply(sink.config("s", "t"))
	publishAll(b, "a")
	sink.expect(t, "a")
	if waited := writtenAt[1].Sub(writtenAt[0]); waited < time.Second {
		t.Errorf("it waited only %v", waited)
	}
}

func TestAStalledSinkDelaysNoOtherAndReadsLittleAhead(t *testing.T) {
	t.Parallel()
	b, healthy := brokertest.New(t), new(fakeSink)
	stalled := &fakeSink{judge: func(ctx context.Context, _ []core.Delivery) error {
		<-ctx.Done()
		return ctx.Err()
	}}
	b.Apply(stalled.config("stalled", "t"), healthy.config("healthy", "t"))
	payloads := slices.Repeat([]string{strings.Repeat("x", 1<<20)}, 24)
	publishAll(b, payloads...)
	healthy.expect(t, payloads...)
	b.AwaitCounts("stalled", 24, 0)
	if read := b.Stats().Sent - 24; read > 12 {
		t.Errorf("the stalled sink has been given %d MiB", read)
	}
}
