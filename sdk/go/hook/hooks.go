// Package hook is what a Weir policy is written against: the hooks, what they see, and what they
// may answer. The same [Setup] runs as WebAssembly or as a process (package guest), or inside a
// program that embeds the broker (package plugins).
package hook

import (
	"context"
	"strings"
)

// Setup makes a plugin's hooks. An error keeps the plugin from loading.
//
// As WebAssembly it runs once in each of several instances, which share nothing but the [Host].
// Elsewhere it runs once, and the hooks are called concurrently.
type Setup func(Host) (Hooks, error)

// Hooks are the points at which a plugin has its say. One that is nil is never asked.
// An error or a panic denies.
type Hooks struct {
	// Authenticate decides on a CONNECT, or on a round of enhanced authentication. The first
	// plugin that does not pass decides, and if all pass, the client is refused. It may change the
	// client's Username and Attributes, also when it passes.
	Authenticate func(context.Context, *Client, *Login) (Verdict, error)
	// Methods lists the MQTT 5 Authentication Methods that Authenticate speaks. A client that names
	// a method is shown only to the plugins that list it.
	Methods []string

	// AuthorizePublish, AuthorizeSubscribe and AuthorizeReceive are asked of every plugin, until
	// one denies. AuthorizeSubscribe is asked once, at the SUBSCRIBE, so a right that can be
	// withdrawn needs AuthorizeReceive.
	AuthorizePublish, AuthorizeSubscribe, AuthorizeReceive func(context.Context, *Client, *Access) (Verdict, error)
	// Stable may name the kinds AuthorizePublish and AuthorizeReceive, if that hook's answer depends
	// on nothing but the settings, the client, the topic, the QoS and the retain flag. The broker then
	// need not ask again about what it has allowed, until a reload.
	Stable Kind

	// Transform may change an authorized message, drop it, or deny it.
	Transform func(context.Context, *Client, *Message) (Verdict, error)
	// Filters lists the topics that Transform sees; it needs at least one. Beside MQTT's
	// wildcards, one may begin with "#/" to stand for any leading levels, as in "#/raw".
	Filters []string

	// The events come after the fact, in order for a client.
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
