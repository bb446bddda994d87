//go:build toolchains

package sdk_test

import (
	"math"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// fieldCase is a call, the text that a probe must record for it, and the changes that the probe
// must make to it.
type fieldCase struct {
	call   hook.Call
	seen   string
	change func(*hook.Call)
}

// clientsSeen is the text that a probe must record for each client in fieldCases.
var clientsSeen = map[string]string{
	"": "id= user= version=4 address= listener= certificate= attributes= role=none",
	"change": "id=change user=andré version=5 address=192.0.2.1:7 listener=tls://:8883 certificate=CN=a " +
		"attributes=role:first,site:Århus,role:second, role=first",
}

// fieldCases covers each field both absent and present. Any two flags of a hook differ in at least one case.
func fieldCases() []fieldCase {
	list := func() hook.Pairs { return pairs("role", "first", "site", "Århus", "role", "second") }
	const listSeen = "role:first,site:Århus,role:second,"
	edited, when := pairs("site", "Århus", "clé", ""), time.UnixMilli(1_800_000_000_123)
	nobody := &hook.Client{Version: 4}
	changer := func() *hook.Client {
		return &hook.Client{
			ID: "change", Username: "andré", Version: 5, Address: "192.0.2.1:7", Listener: "tls://:8883", Certificate: "CN=a", Attributes: list(),
		}
	}
	login := func(c *hook.Client, l hook.Login) hook.Call {
		return hook.Call{Kind: hook.Authenticate, Client: c, Login: &l}
	}
	access := func(kind hook.Kind, c *hook.Client, a hook.Access) hook.Call {
		return hook.Call{Kind: kind, Client: c, Access: a}
	}
	message := func(m hook.Message) hook.Call { return hook.Call{Kind: hook.Transform, Client: changer(), Message: m} }
	event := func(kind hook.Kind, c *hook.Client, e hook.Event) hook.Call {
		e.Time = when
		return hook.Call{Kind: kind, Client: c, Event: &e}
	}
	changed := func(retain bool, p hook.Properties) func(*hook.Call) {
		p.ContentType = "new/type"
		return func(c *hook.Call) {
			c.Message = hook.Message{Topic: "b/é", Payload: []byte{0, 255}, QoS: 1, Retain: retain, Properties: p}
		}
	}

	return []fieldCase{{
		call: login(nobody, hook.Login{Reauthentication: true}),
		seen: "password=0  secret=0 clean=0 again=1 keepalive=0 session=0 properties= method= data= state= expires=0",
	}, {
		call: login(nobody, hook.Login{Password: []byte{}}),
		seen: "password=1  secret=0 clean=0 again=0 keepalive=0 session=0 properties= method= data= state= expires=0",
	}, {
		call: login(changer(), hook.Login{
			Password: []byte("sésame"), CleanStart: true, KeepAlive: math.MaxUint16, SessionExpiry: math.MaxUint32, UserProperties: list(),
			Method: "SCRAM", Data: []byte("proof"), State: []byte("nonce"), Expires: when,
		}),
		seen: "password=1 sésame secret=1 clean=1 again=0 keepalive=65535 session=4294967295 properties=" + listSeen +
			" method=SCRAM data=proof state=nonce expires=1800000000123",
		change: func(c *hook.Call) {
			c.Client.Username, c.Client.Attributes = "zoë", edited
			c.Login.Reply, c.Login.State, c.Login.Expires = []byte("nonce"), []byte("proof"), when.Add(time.Second)
		},
	}, {
		call: access(hook.AuthorizePublish, nobody, hook.Access{Topic: "a", Will: true, Granted: true}),
		seen: "topic=a qos=0 retain=0 will=1 size=0 granted=1",
	}, {
		call: access(hook.AuthorizePublish, changer(), hook.Access{Topic: "a/🌊", QoS: 2, Retain: true, Will: true, Size: 70_000}),
		seen: "topic=a/🌊 qos=2 retain=1 will=1 size=70000 granted=0",
	}, {
		call: access(hook.AuthorizeSubscribe, changer(), hook.Access{Topic: "#"}),
		seen: "filter=# group= qos=0 granted=0",
	}, {
		call:   access(hook.AuthorizeSubscribe, changer(), hook.Access{Topic: "a/+", Group: "équipe", QoS: 2, Granted: true}),
		seen:   "filter=a/+ group=équipe qos=2 granted=1",
		change: func(c *hook.Call) { c.Access.QoS = 1 },
	}, {
		call: access(hook.AuthorizeReceive, nobody, hook.Access{Topic: "a"}),
		seen: "topic=a granted=0",
	}, {
		call: access(hook.AuthorizeReceive, changer(), hook.Access{Topic: "b", Granted: true}),
		seen: "topic=b granted=1",
	}, {
		call:   message(hook.Message{Topic: "a", Retain: true}),
		seen:   "topic=a payload= qos=0 retain=1 properties=0  type= response= correlation= expiry=-1 utf8=0",
		change: changed(false, hook.Properties{User: pairs("clé", ""), Expiry: math.MaxUint32, Expires: true, UTF8: true}),
	}, {
		call: message(hook.Message{Topic: "a/b", Payload: []byte("21 °C"), QoS: 2, Properties: hook.Properties{
			User: list(), ContentType: "text/plain", ResponseTopic: "back", CorrelationData: []byte("42"), Expires: true, UTF8: true,
		}}),
		seen:   "topic=a/b payload=21 °C qos=2 retain=0 properties=1 " + listSeen + " type=text/plain response=back correlation=42 expiry=0 utf8=1",
		change: changed(true, hook.Properties{User: edited, CorrelationData: []byte("21 °C")}),
	}, {
		call: event(hook.EventConnected, changer(), hook.Event{Resumed: true}),
		seen: "kind=32 time=1800000000123 resumed=1 topic= qos=0 cause= group=",
	}, {
		call: event(hook.EventDisconnected, changer(), hook.Event{Cause: "it left"}),
		seen: "kind=64 time=1800000000123 resumed=0 topic= qos=0 cause=it left group=",
	}, {
		call: event(hook.EventSubscribed, changer(), hook.Event{Topic: "a/#", QoS: 1}),
		seen: "kind=128 time=1800000000123 resumed=0 topic=a/# qos=1 cause= group=",
	}, {
		call: event(hook.EventUnsubscribed, changer(), hook.Event{Topic: "a/#"}),
		seen: "kind=256 time=1800000000123 resumed=0 topic=a/# qos=0 cause= group=",
	}, {
		call: event(hook.EventDropped, nobody, hook.Event{Topic: "a", QoS: 2, Cause: "full", Group: "$share/g/a"}),
		seen: "kind=512 time=1800000000123 resumed=0 topic=a qos=2 cause=full group=$share/g/a",
	}}
}
