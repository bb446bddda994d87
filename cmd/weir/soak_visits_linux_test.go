package main

import (
	"fmt"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// Each of soakVisitors begins a visit every visitEvery, or when the last has ended. There is one for each listener.
const soakVisitors, visitEvery = 4, 100 * time.Millisecond

// visit is a short story under a client id and a topic that are never used again.
type visit struct {
	*soak
	t         *testing.T
	id, topic string
	// host outlasts the visits, and receives what is published to wills.
	host  *Client
	wills string
}

var visits = []func(*visit){
	(*visit).subscribeAndLeave, (*visit).shareAndLeave, (*visit).retainAndClear, (*visit).leaveAWill,
	(*visit).takeOver, (*visit).abandonASession, (*visit).missAMessage, (*visit).beRefused,
}

func (s *soak) visit(t *testing.T, visitor int) {
	v := visit{soak: s, t: t, wills: fmt.Sprint("v/wills/", visitor)}
	v.host = s.enter(t, &party{id: fmt.Sprint("host", visitor), version: mqtt.V5, clean: true}, layers(visitor))
	defer v.host.Cut()
	v.host.Subscribe(v.wills, 2)
	pace := time.NewTicker(visitEvery)
	defer pace.Stop()
	for n := 0; s.wait(pace.C); n++ {
		v.id, v.topic = fmt.Sprintf("guest%d-%d", visitor, n), fmt.Sprintf("v/%d-%d/a", visitor, n)
		visits[n%len(visits)](&v)
	}
	v.host.ExpectNothing()
}

func (v *visit) arrive(version mqtt.Version, options ...Option) *Client {
	v.t.Helper()
	return v.enter(v.t, &party{id: v.id, version: version, clean: true, options: options}, anyListener())
}

func (v *visit) subscribeAndLeave() {
	c := v.arrive(anyVersion(), KeepAlive(600))
	c.Subscribe(v.topic, 1)
	c.Subscribe(v.topic+"/+/#", 2)
	v.host.Publish(v.topic+"/b/c", "hello", 2)
	c.Receive(v.topic + `/b/c "hello" qos=2 id=*`)
	c.Send(&mqtt.Unsubscribe{ID: c.NewID(), Filters: []string{v.topic}})
	if p := c.Next(); p.Type != mqtt.UNSUBACK {
		v.t.Fatalf("want UNSUBACK, got %s", p.Text)
	}
	v.host.Publish(v.topic, "unheard", 1)
	c.ExpectNothing()
	c.Subscribe("$SYS/#", 0)
	c.Cut()
}

// shareAndLeave ends a group that still has a message.
func (v *visit) shareAndLeave() {
	c := v.arrive(anyVersion())
	c.Subscribe("$share/"+v.id+"/"+v.topic, 1)
	v.host.Publish(v.topic, "shared", 1)
	c.Expect("PUBLISH " + v.topic + ` "shared" qos=1 id=*`)
	c.Cut()
}

func (v *visit) retainAndClear() {
	v.host.Retain(v.topic, "kept", 1)
	v.host.Retain(v.topic+"/brief", string(noise()[:2000]), 1, Int(mqtt.MessageExpiry, 1))
	c := v.arrive(anyVersion())
	c.Subscribe(v.topic, 1)
	c.Receive(v.topic + ` "kept" qos=1 id=* retain`)
	v.host.Retain(v.topic, "", 1)
	c.Receive(v.topic + ` "" qos=1 id=*`)
	c.Cut()
}

func (v *visit) leaveAWill() {
	v.arrive(anyVersion(), Will(v.wills, v.id, 2, nil)).Cut()
	v.host.Receive(fmt.Sprintf("%s %q qos=2 id=*", v.wills, v.id))
	v.arrive(anyVersion(), Will(v.wills, "cancelled", 2, nil)).Disconnect()
}

func (v *visit) takeOver() {
	old := v.arrive(mqtt.V5, Persistent)
	old.Subscribe(v.topic, 1)
	v.host.Publish(v.topic, "handed on", 1)
	old.Expect("PUBLISH " + v.topic + ` "handed on" qos=1 id=1`)
	c := v.arrive(mqtt.V5, Persistent)
	old.ExpectEnd("DISCONNECT 0x8E")
	c.Receive(v.topic + ` "handed on" qos=1 id=1 dup`)
	c.Send(&mqtt.Disconnect{Properties: Int(mqtt.SessionExpiry, 0)})
	c.ExpectEnd()
}

// abandonASession leaves messages, a group, half a QoS 2 exchange and a delayed will to expire.
func (v *visit) abandonASession() {
	c := v.arrive(mqtt.V5, Expiry(2), Will(v.topic+"/will", "late", 1, Int(mqtt.WillDelay, 1)))
	c.Subscribe(v.topic+"/#", 2)
	c.Subscribe("$share/"+v.id+"/"+v.topic, 1)
	c.Send(c.Message(v.topic+"x", "unreleased", 2))
	c.Expect("PUBREC *")
	c.Cut()
	v.host.Publish(v.topic, string(noise()[:2000]), 2)
}

// missAMessage comes back to a queue in which one message has expired.
func (v *visit) missAMessage() {
	c := v.arrive(mqtt.V5, Persistent)
	c.Subscribe(v.topic, 1)
	c.Disconnect()
	v.host.Publish(v.topic, "expired", 1, Int(mqtt.MessageExpiry, 0))
	v.host.Publish(v.topic, "waiting", 1)
	c = v.arrive(mqtt.V5, Expiry(1))
	p := c.Next()
	if string(p.Publish.Payload) == "expired" { // the broker's clock need not have moved
		p = c.Next()
	}
	if string(p.Publish.Payload) != "waiting" {
		v.t.Fatalf("want the message that waits, got %s", p.Text)
	}
	c.Cut()
}

func (v *visit) beRefused() {
	c := v.dial(v.t, mqtt.V5, anyListener())
	must(v.t, exchange(c, Raw(NewConnect(v.id, User(v.id, "wrong")).Append(nil)), "CONNACK 0x86"))
	c.Cut()
	must(v.t, exchange(v.host, v.host.Message("closed/"+v.id, "", 1), "PUBACK * 0x87"))
}
