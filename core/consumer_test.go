package core_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

func TestABacklogComesInBatchesAndInOrder(t *testing.T) {
	onBoth(t, func(d *deployment) {
		c, want := d.consume(everything()), append(numbered(300), strings.Repeat("x", 200_000), "last")
		d.publish("t", 1, padded(want...)...)
		r, batches := d.open(c, 1000), 0
		for ; len(r.unread.Deliveries) < len(want); batches++ {
			r.readBatch()
		}
		if batches < 4 || batches > 30 {
			d.Errorf("500 kB came in %d batches", batches)
		}
		got := r.expect(want...)
		for i := 1; i < len(got); i++ {
			if got[i].Position <= got[i-1].Position || got[i].ID <= got[i-1].ID || got[i].Redelivered {
				d.Fatalf("delivery %d has the position %d and the id %d, after %d and %d", i, got[i].Position, got[i].ID, got[i-1].Position, got[i-1].ID)
			}
		}
	})
}

func TestTheWindowOpensWithAcknowledgementsInAnyOrder(t *testing.T) {
	onBoth(t, func(d *deployment) {
		c := d.consume(everything())
		r := d.open(c, 0)
		d.publish("t", 1, numbered(7)...)
		r.expectNothing()
		r.SetWindow(3)
		got := r.expect("0", "1", "2")
		r.expectNothing()
		r.ack(got[2], got[2]) // the repetition makes no more room
		got = append(got, r.expect("3")...)
		r.expectNothing()
		r.Ack(got[3].PacketID, got[0].PacketID)
		r.expect("4", "5")
		r.expectNothing()
		d.equal(d.status().Delivered, int64(3))
		r.Close()
		d.open(c, 1<<20).expect("1", "4", "5", "6")
	})
}

func TestAnUnacknowledgedMessageComesAgainUnchanged(t *testing.T) {
	for name, interrupt := range map[string]func(*deployment){"close": (*deployment).settle, "restart": (*deployment).restart, "crash": (*deployment).crash} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(d *deployment) {
				c := d.consume(everything())
				r := d.open(c, 10)
				d.publish("t", 1, "done")
				r.ack(r.expect("done")...)
				d.settle()
				d.publish("t", 2, "a")
				d.publish("t", 1, "b")
				want, id := r.expect("a", "b"), r.ID()
				if name == "close" {
					c.Close()
				}
				interrupt(d)
				d.publish("t", 1, "meanwhile")

				r = d.resume(everything())
				got := r.expect("a", "b", "meanwhile")
				want[0].Redelivered, want[1].Redelivered = true, true
				d.equal(got[:2], want)
				d.equal([]any{got[2].Position, r.ID()}, []any{want[1].Position + 1, id})
				r.expectNothing()
			})
		})
	}
}

func TestADeliveryDescribesTheMessageAsItWasPublished(t *testing.T) {
	onBoth(t, func(d *deployment) {
		c, p := d.consume(everything()), d.connect("pump")
		user, sent := mqtt.Properties{}.AddUser("k", "v"), time.Now().Truncate(time.Millisecond)
		p.Retain("a", "kept", 2, user)
		p.Publish("b", "brief", 1, mqtttest.Int(mqtt.MessageExpiry, 90))
		d.must(d.last().Publish(d.Context(), core.Message{Topic: "c", Payload: []byte("own"), QoS: 1}))
		time.Sleep(30*time.Second + 500*time.Millisecond)
		r := d.open(c, 10)
		got := r.expect("kept", "brief", "own")
		d.equal(got[0].Message, core.Message{Topic: "a", Payload: []byte("kept"), QoS: 2, Retain: true, Properties: user})
		d.equal([]any{got[1].QoS, got[1].Retain, got[1].Properties}, []any{mqtt.QoS(1), false, mqtttest.Int(mqtt.MessageExpiry, 60)})
		for i, publisher := range []string{"pump", "pump", ""} {
			m := got[i]
			if late := m.Time.Sub(sent); m.ClientID != publisher || m.ID == 0 || m.TwoPhase || late < 0 || late > time.Second {
				d.Errorf("%+v was published by %q at %v", m, publisher, sent)
			}
		}

		p.Publish("d", "live", 0)
		if m := r.expect("live")[0]; m.ID <= got[2].ID || m.ClientID != "pump" || m.QoS != 0 || m.Position != 0 || m.PacketID != 0 {
			d.Errorf("a message that is not stored comes as %+v", m)
		}
	})
}

func TestTheSavedStateSurvivesACrash(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.resume(everything())
		d.must(r.SaveState(d.Context(), "saved"))
		wantError(d.T, r.SaveState(d.Context(), strings.Repeat("x", 1<<20+1)), "the limit is")
		d.crash()
		d.equal(d.resume(everything()).State(), "saved")
	})
}

func TestOperatorsSeeAConsumersStateAndBacklog(t *testing.T) {
	onBoth(t, func(d *deployment) {
		config := core.ConsumerConfig{Name: "c", Kind: "sink", Target: "there", Filters: []string{"b", "a", "b"}, MaxBacklog: 1 << 20, RefuseWhenFull: true}
		c := d.consume(config)
		r := d.open(c, 1)
		d.publish("a", 1, "old")
		time.Sleep(time.Minute)
		d.publish("a", 1, "new")
		c.Report(errRefused)
		s := d.status()
		d.equal([]any{s.Kind, s.Target, s.Filters, s.MaxBacklog, s.BacklogFull}, []any{"sink", "there", []string{"a", "b"}, int64(1 << 20), "refuse"})
		d.equal([]any{s.State, s.LastError.Cause, s.Backlog, int(s.OldestSeconds)}, []any{adminapi.ConnectorDown, errRefused.Error(), int64(2), 60})

		r.ack(r.expect("old")...)
		c.Report(nil)
		s = d.status()
		d.equal([]any{s.State, s.Backlog, int(s.OldestSeconds)}, []any{adminapi.ConnectorUp, int64(1), 0})
		c.Close()
		list, err := d.last().Consumers(d.Context())
		d.must(err)
		d.equal(list, []core.ConsumerInfo{{Name: "c", Kind: "sink", Filters: []string{"a", "b"}, Stopped: true, Backlog: 1}})
	})
}

func TestPositionsRiseWhenThePacketIDsWrapAround(t *testing.T) {
	inBubble(t, 1, func(d *deployment) {
		d.start()
		config := everything()
		config.StoreQoS0 = true
		c := d.consume(config)
		r, p := d.open(c, 1000), d.connect("p")
		p.Publish("t", "held", 1)
		held := r.expect("held")[0]
		var last []core.Delivery
		for position := held.Position; position < 1<<15; {
			r.ack(last...)
			p.Send(slices.Repeat([]mqtttest.Appender{p.Message("t", "", 0)}, 512)...)
			last = r.take(512)
			for _, m := range last {
				if position++; m.Position != position || m.PacketID == held.PacketID {
					d.Fatalf("delivery %d is %+v", position, m)
				}
			}
		}
		r.ack(last[:511]...)
		r.Close()
		again := d.open(c, 10).expect("held", "")[1] // the packet id of its position is still that of the first message
		d.equal([]any{again.Position, again.PacketID}, []any{last[511].Position, last[511].PacketID})
	})
}
