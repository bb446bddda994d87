// Package hook defines the API for writing a Weir policy: the hooks, their arguments, and their
// verdicts. The same [Setup] can run as WebAssembly or as a process (package guest), or inside a
// program that embeds the broker (package plugins).
package hook

import (
	"context"
	"strings"
)

// Setup creates a plugin's hooks. If it returns an error, the plugin is not loaded.
//
// As WebAssembly, Setup runs once in each of several instances, which share nothing but the [Host].
// Otherwise it runs once, and the hooks are called concurrently.
type Setup func(Host) (Hooks, error)

// Hooks are the functions through which a plugin takes part in the broker's decisions. A hook that
// is nil is never called. An error or a panic counts as a denial.
type Hooks struct {
	// Authenticate decides on a CONNECT, or on a round of enhanced authentication. The first plugin
	// that does not return [Pass] decides. If all plugins pass, the client is refused. Authenticate
	// may change the client's Username and Attributes, even if it passes.
	Authenticate func(context.Context, *Client, *Login) (Verdict, error)
	// Methods lists the MQTT 5 Authentication Methods that Authenticate supports. If a client names
	// a method, only the plugins that list that method are called.
	Methods []string

	// AuthorizePublish, AuthorizeSubscribe and AuthorizeReceive are called on every plugin in
	// order, until a plugin denies. AuthorizeSubscribe is called only once, at the SUBSCRIBE, so a
	// right that can be withdrawn later also needs AuthorizeReceive.
	AuthorizePublish, AuthorizeSubscribe, AuthorizeReceive func(context.Context, *Client, *Access) (Verdict, error)
	// Stable may include AuthorizePublish and AuthorizeReceive. It declares that the hook's verdict
	// depends only on the settings, the client, the topic, the QoS and the retain flag. The broker
	// may then cache an allowed access until the next reload.
	Stable Kind

	// Transform may change an authorized message, drop it, or deny it.
	Transform func(context.Context, *Client, *Message) (Verdict, error)
	// Filters selects the topics that Transform is called for. A plugin with a Transform needs at
	// least one filter. Besides using MQTT's wildcards, a filter may begin with "#/" to match any
	// leading levels, as in "#/raw".
	Filters []string

	// The event hooks are called after the event has happened. One client's events arrive in order.
	Connected, Disconnected, Subscribed, Unsubscribed, Dropped func(context.Context, *Client, *Event) error
}

// Kind is a hook, or a set of hooks. The values are those of the Wasm ABI and the gRPC protocol.
type Kind uint16

// The hooks.
const (
	Authenticate Kind = 1 << iota
	AuthorizePublish
	AuthorizeSubscribe
	AuthorizeReceive
	Transform
	EventConnected
	EventDisconnected
	EventSubscribed
	EventUnsubscribed
	EventDropped

	// Events is the set of all events.
	Events = EventConnected | EventDisconnected | EventSubscribed | EventUnsubscribed | EventDropped
)

var kindNames = [...]string{
	"authenticate", "publish", "subscribe", "receive", "transform", "connected", "disconnected", "subscribed", "unsubscribed", "dropped",
}

func (k Kind) String() string {
	var names []string
	for i, name := range kindNames {
		if k&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ", ")
}

// Kinds returns the hooks that are set.
func (h *Hooks) Kinds() (kinds Kind) {
	for i, set := range [...]bool{
		h.Authenticate != nil, h.AuthorizePublish != nil, h.AuthorizeSubscribe != nil, h.AuthorizeReceive != nil, h.Transform != nil,
		h.Connected != nil, h.Disconnected != nil, h.Subscribed != nil, h.Unsubscribed != nil, h.Dropped != nil,
	} {
		if set {
			kinds |= 1 << i
		}
	}
	return kinds
}
