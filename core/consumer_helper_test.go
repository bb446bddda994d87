package core_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

// everything is the configuration that most tests begin with.
func everything() core.ConsumerConfig { return core.ConsumerConfig{Name: "c", Filters: []string{"#"}} }

func (d *deployment) equal(got, want any) {
	d.Helper()
	if !reflect.DeepEqual(got, want) {
		d.Fatalf("got %+v, want %+v", got, want)
	}
}

// patience returns a context that ends if the test waits for something that does not happen.
func (d *deployment) patience() context.Context {
	ctx, cancel := context.WithTimeout(d.Context(), mqtttest.Patience)
	d.Cleanup(cancel)
	return ctx
}

// consumeAt returns a consumer that has been declared.
func (d *deployment) consumeAt(n *node, config core.ConsumerConfig) *core.Consumer {
	d.Helper()
	c, err := n.Consume(config)
	d.must(err)
	d.must(c.Declared(d.patience()))
	synctest.Wait() // the other nodes apply the declaration meanwhile
	return c
}

func (d *deployment) consume(config core.ConsumerConfig) *core.Consumer {
	d.Helper()
	return d.consumeAt(d.first(), config)
}

// status returns what an operator sees of the only consumer.
func (d *deployment) status() adminapi.Connector {
	d.Helper()
	synctest.Wait()
	list, err := d.last().Engine().AllConnectors(d.patience())
	if err != nil || len(list) != 1 {
		d.Fatalf("the connectors are %+v, %v", list, err)
	}
	return list[0]
}

// reader is a session, with the parts of its batches that the test has yet to look at.
type reader struct {
	*core.ConsumerSession
	d      *deployment
	unread core.Batch
}

func (d *deployment) open(c *core.Consumer, window int) *reader {
	d.Helper()
	s, err := c.Open(d.patience(), window)
	d.must(err)
	return &reader{ConsumerSession: s, d: d}
}

// resume declares a consumer, and opens a session with a window that no test fills.
func (d *deployment) resume(config core.ConsumerConfig) *reader {
	d.Helper()
	return d.open(d.consume(config), 1000)
}

func (r *reader) readBatch() {
	r.d.Helper()
	batch, err := r.Next(r.d.patience())
	r.d.must(err)
	r.unread.Deliveries, r.unread.Acks = append(r.unread.Deliveries, batch.Deliveries...), append(r.unread.Acks, batch.Acks...)
}

// take returns the next n deliveries.
func (r *reader) take(n int) (list []core.Delivery) {
	r.d.Helper()
	for len(r.unread.Deliveries) < n {
		r.readBatch()
	}
	list, r.unread.Deliveries = r.unread.Deliveries[:n:n], r.unread.Deliveries[n:]
	return list
}

// expect returns the next deliveries, which must have the given payloads, apart from any padding.
func (r *reader) expect(want ...string) []core.Delivery {
	r.d.Helper()
	list := r.take(len(want))
	r.d.equal(payloads(list), want)
	return list
}

// expectAcks checks the next acknowledgements, each written as "PUBREL 1" or "PUBACK 2 0x87".
func (r *reader) expectAcks(want ...string) {
	r.d.Helper()
	for len(r.unread.Acks) < len(want) {
		r.readBatch()
	}
	var got []string
	for _, ack := range r.unread.Acks[:len(want)] {
		text := fmt.Sprint(ack.Type, " ", ack.ID)
		if ack.Reason != mqtt.Success {
			text += fmt.Sprintf(" 0x%02X", uint8(ack.Reason))
		}
		got = append(got, text)
	}
	r.unread.Acks = r.unread.Acks[len(want):]
	r.d.equal(got, want)
}

func (r *reader) expectNothing() {
	r.d.Helper()
	ctx, cancel := context.WithTimeout(r.d.Context(), time.Second)
	defer cancel()
	batch, err := r.Next(ctx)
	if got := slices.Concat(r.unread.Deliveries, batch.Deliveries); !errors.Is(err, context.DeadlineExceeded) || len(got)+len(r.unread.Acks) > 0 {
		r.d.Fatalf("want nothing, got %q, %v, %v and %v", payloads(got), r.unread.Acks, batch.Acks, err)
	}
}

// expectEnd discards batches until the session ends, and returns the cause.
func (r *reader) expectEnd() error {
	r.d.Helper()
	for ctx := r.d.patience(); ; {
		if _, err := r.Next(ctx); ctx.Err() != nil {
			r.d.Fatal("the session goes on")
		} else if err != nil {
			return err
		}
	}
}

func (r *reader) ack(list ...core.Delivery) {
	for _, m := range list {
		r.Ack(m.PacketID)
	}
}

func payloads(list []core.Delivery) (texts []string) {
	for _, m := range list {
		texts = append(texts, strings.TrimRight(string(m.Payload), " "))
	}
	return texts
}

// padded returns a payload of a kilobyte for each text.
func padded(texts ...string) (list []string) {
	for _, text := range texts {
		list = append(list, fmt.Sprintf("%-1000s", text))
	}
	return list
}

// numbered returns the texts "0" to that of n-1.
func numbered(n int) (list []string) {
	for i := range n {
		list = append(list, fmt.Sprint(i))
	}
	return list
}
