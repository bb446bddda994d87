package mqttclient

import (
	"context"
	"fmt"

	"github.com/weirmq/weir/core/mqtt"
)

type subscriber struct {
	*Client
	subscriptions []mqtt.Subscription
	deliver       func(*mqtt.Publish) (more bool, err error)

	granted, done bool
	unreleased    map[uint16]bool // QoS 2 messages that await their PUBREL
}

// Subscribe subscribes, and passes each message to deliver until deliver returns false or ctx ends; neither is an error.
// A message is acknowledged only after deliver has returned, so a persistent session keeps all undelivered messages.
func (c *Client) Subscribe(ctx context.Context, subscriptions []mqtt.Subscription, deliver func(*mqtt.Publish) (more bool, err error)) error {
	s := &subscriber{Client: c, subscriptions: subscriptions, deliver: deliver, unreleased: map[uint16]bool{}}
	err := c.send(&mqtt.Subscribe{ID: 1, Subscriptions: subscriptions})
	for err == nil && (!s.granted || !s.done || len(s.unreleased) > 0) {
		var in Packet
		switch in, err = c.Next(ctx); {
		case err == nil:
			err = s.handle(in)
		case ctx.Err() != nil && s.granted:
			return nil
		case !s.granted:
			err = fmt.Errorf("subscribe: %w", err)
		}
	}
	return err
}

func (s *subscriber) handle(in Packet) error {
	switch in.Type {
	case mqtt.SUBACK:
		return s.suback(in)
	case mqtt.PUBLISH:
		return s.publish(in)
	case mqtt.PUBREL:
		var ack mqtt.Ack
		if err := ack.Decode(s.version, in.Header, in.Data); err != nil {
			return explain(err)
		}
		delete(s.unreleased, ack.ID)
		return s.send(&mqtt.Ack{Type: mqtt.PUBCOMP, ID: ack.ID})
	}
	return nil
}

func (s *subscriber) suback(in Packet) error {
	var ack mqtt.Suback
	if err := ack.Decode(s.version, in.Header, in.Data); err != nil {
		return explain(err)
	}
	if err := CheckSuback(&ack, s.subscriptions); err != nil {
		return err
	}
	s.granted = true
	return nil
}

// CheckSuback returns an error unless a SUBACK grants all the subscriptions that were asked for.
func CheckSuback(ack *mqtt.Suback, subscriptions []mqtt.Subscription) error {
	if len(ack.Reasons) != len(subscriptions) {
		return fmt.Errorf("the broker answered %d filters with %d codes", len(subscriptions), len(ack.Reasons))
	}
	for i, reason := range ack.Reasons {
		if reason.Failed() {
			return &refusal{fmt.Sprintf("refused the filter %.200q", subscriptions[i].Filter), reason, ack.Properties}
		}
	}
	return nil
}

func (s *subscriber) publish(in Packet) error {
	var m mqtt.Publish
	if err := m.Decode(s.version, in.Header, in.Data); err != nil {
		return explain(err)
	}
	if repeat := m.QoS == 2 && s.unreleased[m.ID]; !repeat {
		if s.done {
			return nil
		}
		more, err := s.deliver(&m)
		if err != nil {
			return err
		}
		s.done = !more
	}
	switch m.QoS {
	case 1:
		return s.send(&mqtt.Ack{Type: mqtt.PUBACK, ID: m.ID})
	case 2:
		s.unreleased[m.ID] = true
		return s.send(&mqtt.Ack{Type: mqtt.PUBREC, ID: m.ID})
	}
	return nil
}
