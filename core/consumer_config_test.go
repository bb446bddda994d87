package core_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestAWrongConsumerIsRefused(t *testing.T) {
	b := start(t, core.Config{})
	for field, configs := range map[string][]core.ConsumerConfig{
		"Name":       {{}, {Name: "a/b"}, {Name: strings.Repeat("n", 65)}},
		"Filters":    {{Name: "c", Filters: []string{"a/#/b"}}, {Name: "c", Filters: []string{"$share/g/t"}}},
		"MaxBacklog": {{Name: "c", MaxBacklog: -1}},
	} {
		for _, config := range configs {
			_, err := b.Consume(config)
			if wrong, ok := errors.AsType[*core.SettingError](err); !ok || wrong.Field != field {
				t.Errorf("%+v: %v", config, err)
			}
		}
	}
	c, err := b.Consume(core.ConsumerConfig{Name: "c", Filters: []string{strings.Repeat("/", 200)}})
	must(t, err)
	wantError(t, c.Declared(t.Context()), "200 levels")
	_, err = c.Open(t.Context(), 1)
	wantError(t, err, "200 levels")
	_, err = b.Consume(everything())
	wantError(t, err, "in use")
}

func TestChangingTheFiltersKeepsTheBacklog(t *testing.T) {
	onBoth(t, func(d *deployment) {
		d.consume(core.ConsumerConfig{Name: "c", Filters: []string{"old", "both"}}).Close()
		d.publish("old", 1, "before")
		config := core.ConsumerConfig{Name: "c", Filters: []string{"both", "new/#", "new/+"}}
		d.consume(config).Close()
		d.crash()
		for _, topic := range []string{"old", "both", "new/1"} {
			d.publish(topic, 1, topic)
		}
		r := d.resume(config)
		r.expect("before", "both", "new/1")
		r.expectNothing()
	})
}

func TestANewFilterGetsTheRetainedMessagesOnlyIfAsked(t *testing.T) {
	onBoth(t, func(d *deployment) {
		p := d.connect("p")
		p.Retain("a/0", "at QoS 0", 0)
		p.Retain("a/1", "at QoS 1", 1)
		p.Retain("b", "added", 1)
		d.resume(core.ConsumerConfig{Name: "plain", Filters: []string{"#"}}).expectNothing()

		config := core.ConsumerConfig{Name: "c", Filters: []string{"a/#"}, Retained: true}
		d.consume(config)
		d.crash() // no session has been open yet
		d.connect("p").Retain("a/2", "later", 0)
		d.open(d.consume(config), 1).expect("at QoS 0")
		d.crash() // the first retained message has not been acknowledged
		c := d.consume(config)
		r := d.open(c, 10)
		got := r.expect("at QoS 0", "at QoS 1", "later")
		for _, m := range got {
			if !m.Retain || m.PacketID == 0 || m.ID == 0 || m.ClientID != "p" {
				d.Errorf("a retained message comes as %+v", m)
			}
		}
		r.ack(got...)
		c.Close()

		config.Filters = []string{"a/#", "b"}
		r = d.resume(config)
		r.expect("added")
		r.expectNothing()
	})
}

func TestARetiredConsumerKeepsItsBacklogAndCollectsNoMore(t *testing.T) {
	onBoth(t, func(d *deployment) {
		c := d.consume(core.ConsumerConfig{Name: "c", Kind: "sink", Filters: []string{"#"}, MaxBacklog: 1 << 20})
		d.publish("t", 1, "before")
		wantError(d.T, d.last().RetireConsumer(d.Context(), "c"), "configuration")
		wantError(d.T, d.last().RetireConsumer(d.Context(), "other"), "no connector")
		c.Close()
		d.must(d.last().RetireConsumer(d.Context(), "c"))
		d.crash()
		d.publish("t", 1, "after")
		s := d.status()
		d.equal([]any{s.State, s.Kind, s.MaxBacklog, s.Filters}, []any{adminapi.ConnectorStopped, "sink", int64(1 << 20), []string{}})
		r := d.resume(everything())
		r.expect("before")
		r.expectNothing()
	})
}

func TestADeletedConsumerStartsAfresh(t *testing.T) {
	onBoth(t, func(d *deployment) {
		c := d.consume(everything())
		r := d.open(c, 10)
		d.publish("t", 1, "parked", "queued")
		r.park(r.expect("parked")...)
		d.must(r.SaveState(d.Context(), "saved"))
		if err := d.last().DeleteConsumer(d.Context(), "c"); !errors.Is(err, clientadmin.ErrConflict) {
			d.Fatal("deleting a running consumer gives", err)
		}
		c.Close()
		d.must(d.last().DeleteConsumer(d.Context(), "c"))
		d.crash()
		wantError(d.T, d.last().DeleteConsumer(d.Context(), "c"), "no connector")

		again := d.resume(everything())
		again.expectNothing()
		if s := d.status(); again.ID() == r.ID() || again.State() != "" || s.Parked != 0 || len(d.parked()) != 0 {
			d.Errorf("the new consumer has the id %q, the state %q and %+v", again.ID(), again.State(), s)
		}
	})
}

func TestNoClientCanTakeOrDeleteAConsumersSession(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.resume(everything())
		for _, id := range []string{adminapi.ConnectorPrefix + "c", adminapi.ConnectorPrefix + "unused"} {
			d.sendConnect(d.last(), id).ExpectEnd("CONNACK 0x85")
			d.sendConnect(d.first(), id, mqtttest.Persistent).ExpectEnd("CONNACK 0x85")
		}
		if err := d.operator().DeleteSession(d.Context(), adminapi.ConnectorPrefix+"c"); !errors.Is(err, clientadmin.ErrConflict) {
			d.Error("deleting the session gives", err)
		}
		d.publish("t", 1, "still there")
		r.expect("still there")
	})
}

func TestNoHookKeepsAMessageFromAConsumer(t *testing.T) {
	deny := func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) {
		return hook.Deny("never"), nil
	}
	for name, stable := range map[string]hook.Kind{"stable": hook.AuthorizeReceive, "not stable": 0} {
		install := func(d *deployment) {
			d.hooks = &hook.Hooks{AuthorizeSubscribe: deny, AuthorizeReceive: deny, Stable: stable}
		}
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(d *deployment) {
				r := d.resume(everything())
				d.publish("t", 1, "online")
				r.expect("online")
				d.restart()
				d.publish("t", 1, "offline")
				d.connect("p").Retain("t", "retained", 0)
				d.resume(everything()).expect("online", "offline", "retained")
			}, install)
		})
	}
}
