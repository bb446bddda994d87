// Package routing decides who gets a message. A [Matcher] turns the subscriptions that match a topic into one
// recipient for each session and group. The broker's admit function then applies the hooks and the quotas to them.
//
// The types are generic in the session S and the group G, so that a single broker, which routes to the sessions in
// its memory, and a cluster, which routes by its replicated directory, follow the same rules through the same code.
package routing

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Options is what a subscription says about its deliveries.
type Options struct {
	// ID is the Subscription Identifier, or 0. It is an array so that DeliveryOptions can point at it without an
	// allocation, while an append to those copies it.
	ID                [1]uint32
	QoS               mqtt.QoS
	NoLocal           bool
	RetainAsPublished bool
	QoS0              store.QoS0Policy
}

// OptionsOf returns the options of a stored subscription.
func OptionsOf(s *store.Subscription) Options {
	return Options{ID: [1]uint32{s.ID}, QoS: s.QoS, NoLocal: s.NoLocal, RetainAsPublished: s.RetainAsPublished, QoS0: s.QoS0}
}

// Delivery returns how m is delivered under the options, which must not change afterwards.
func (o *Options) Delivery(m *store.Message) store.DeliveryOptions {
	d := store.DeliveryOptions{QoS: min(m.QoS, o.QoS), Retain: m.Retain && o.RetainAsPublished} // [MQTT-3.8.4-8], [MQTT-3.3.1-12]
	if o.ID[0] != 0 {
		d.IDs = o.ID[:]
	}
	return d
}

// Subscription is a value in a topic index: a session's own subscription, or a whole shared subscription's group.
// Either Session or Group is nil. A Subscription never changes.
type Subscription[S, G any] struct {
	Session *S
	Group   *G
	Options
}

// ForGroup returns the subscription that stands for a group. It leaves a message as it is, since the options of
// the member that gets the message apply later.
func ForGroup[S, G any](group *G) Subscription[S, G] {
	return Subscription[S, G]{Group: group, Options: Options{QoS: 2, RetainAsPublished: true}}
}
