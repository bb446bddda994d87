package core_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

var errRefused = errors.New("the other side refuses it")

func (r *reader) park(list ...core.Delivery) {
	r.d.Helper()
	for i := range list {
		r.d.must(r.Park(r.d.Context(), &list[i], errRefused))
	}
}

// parked lists the parked messages of the consumer "c", two at a time.
func (d *deployment) parked() (list []adminapi.Parked) {
	d.Helper()
	for q := (adminapi.ParkedQuery{Limit: 2, MaxPayload: 100}); ; {
		page, err := d.operator().Parked(d.patience(), "c", q)
		d.must(err)
		list, q.From = append(list, page.Messages...), page.Next
		if page.Next == 0 {
			return list
		}
	}
}

func (d *deployment) expectParked(want ...uint64) {
	d.Helper()
	var got []uint64
	for _, p := range d.parked() {
		got = append(got, p.Number)
	}
	d.equal(got, want)
	d.equal(d.status().Parked, int64(len(want)))
}

// The values of allParked and retry for changeParked.
const (
	allParked   = 0
	retry, drop = true, false
)

func (d *deployment) changeParked(number uint64, retry bool, wantCount int64) {
	d.Helper()
	count, err := d.operator().ChangeParked(d.patience(), "c", number, retry)
	d.must(err)
	d.equal(count, wantCount)
}

func TestAParkedMessageLeavesTheBacklogInTheSameCommit(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.resume(everything())
		d.publish("t", 1, "before")
		d.connect("pump").Retain("bad", "x", 2)
		d.publish("t", 1, "after")
		bad := r.expect("before", "x", "after")[1]
		r.park(bad)
		wantError(d.T, r.Park(d.Context(), &bad, errRefused), "no delivery")
		d.crash()

		d.expectParked(1)
		p := d.parked()[0]
		d.equal([]any{p.Topic, p.Payload, p.QoS, p.Retain, p.Cause}, []any{"bad", adminapi.NewPayload([]byte("x"), 100), uint8(2), true, errRefused.Error()})
		d.equal([]any{p.ID, p.ReceivedAt, p.Publisher}, []any{fmt.Sprint(bad.ID), bad.Time, "pump"})
		r = d.resume(everything())
		r.expect("before", "after")
		r.expectNothing()
	})
}

func TestParkedMessagesAreRetriedOrDropped(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r, p := d.resume(everything()), d.connect("p")
		p.Retain("t", "0", 2, mqtt.Properties{}.AddUser("k", "v"))
		p.Publish("t", "1", 0) // it is not stored until it is parked
		first := r.expect("0", "1")
		d.publish("t", 1, "2", "3", "4")
		r.park(append(first, r.expect("2", "3", "4")...)...)
		d.expectParked(1, 2, 3, 4, 5)

		d.changeParked(1, retry, 1)
		again := r.expect("0")[0]
		d.equal([]any{again.Message, again.ID, again.Time, again.ClientID}, []any{first[0].Message, first[0].ID, first[0].Time, "p"})
		d.equal(again.Position, uint64(5))
		r.park(again)
		d.changeParked(3, drop, 1)
		for _, gone := range []uint64{1, 3, 7} {
			if _, err := d.operator().ChangeParked(d.Context(), "c", gone, retry); !errors.Is(err, clientadmin.ErrNotFound) {
				d.Errorf("retrying number %d gives %v", gone, err)
			}
		}
		d.crash()
		d.expectParked(2, 4, 5, 6)

		d.changeParked(allParked, retry, 4) // the consumer is stopped
		d.crash()
		r = d.resume(everything())
		r.park(r.expect("1", "3", "4", "0")...)
		d.changeParked(allParked, drop, 4)
		d.expectParked()
		d.equal(d.status().ParkedBytes, int64(0))
		r.expectNothing()
	})
}

func TestRetryingAllTakesAsManyStepsAsItNeeds(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r, large := d.resume(everything()), strings.Repeat(" ", 300_000)
		d.publish("t", 1, "0"+large, "1"+large, "2"+large, "3")
		r.park(r.take(4)...)
		d.changeParked(allParked, retry, 4)
		r.expect(numbered(4)...)
	})
}

func TestParkedMessagesAndTheirRetriesStayWithinTheLimit(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.resume(limited(false))
		for _, payload := range padded(numbered(4)...) {
			d.publish("t", 1, payload)
			r.park(r.take(1)...)
		}
		d.publish("t", 1, padded("stays")...)
		stays := r.expect("stays")[0]
		wantError(d.T, r.Park(d.Context(), &stays, errRefused), "4 messages are parked")
		d.equal(d.status().Backlog, int64(1))

		// A retry must not make the backlog drop its oldest messages.
		if count, err := d.operator().ChangeParked(d.Context(), "c", allParked, retry); count != 2 || !errors.Is(err, clientadmin.ErrConflict) {
			d.Fatal(count, err)
		}
		r.expect("0", "1")
		r.park(stays)
		d.expectParked(3, 4, 5)
	})
}

func TestABackupHasAConsumerWithItsParkedMessages(t *testing.T) {
	config := core.ConsumerConfig{Name: "c", Filters: []string{"t"}, StoreQoS0: true}
	open := func(dir string) (*deployment, *core.Broker) {
		b := start(t, core.Config{DataDir: dir})
		return &deployment{T: t, nodes: []*node{{Broker: b}}}, b
	}
	session := func(d *deployment) *reader {
		c, err := d.first().Consume(config)
		must(t, err)
		return d.open(c, 10)
	}
	publish := func(b *core.Broker, payload string) {
		must(t, b.Publish(t.Context(), core.Message{Topic: "t", Payload: []byte(payload)}))
	}
	d, b := open(t.TempDir())
	r := session(d)
	publish(b, "parked")
	publish(b, "queued")
	r.park(r.expect("parked", "queued")[0])
	var archive bytes.Buffer
	must(t, b.Backup(t.Context(), &archive))
	dir := t.TempDir()
	found, err := core.Restore(&archive, dir)
	must(t, err)
	d.equal(found.Queued, int64(2))

	d, b = open(dir)
	publish(b, "after the restore")
	d.changeParked(allParked, retry, 1)
	restored := session(d)
	restored.expect("queued", "after the restore", "parked")
	d.equal(restored.ID(), r.ID())
}
