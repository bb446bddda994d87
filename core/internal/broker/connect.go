package broker

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// onConnect checks a CONNECT, and sets out to give it its session.
func (c *conn) onConnect(h mqtt.Header, packet []byte) error {
	var p mqtt.Connect
	err := p.Decode(h, packet)
	c.connect, c.w.spareConnect = c.w.spareConnect, nil
	if c.connect == nil {
		c.connect = new(pendingConnect)
	}
	c.connect.id = p.ClientID
	c.link.Version, c.link.MaxPacket = p.Version, cmp.Or(p.Properties.Int(mqtt.MaximumPacketSize, 0), mqtt.MaxPacketSize)
	if e, ok := errors.AsType[*mqtt.Error](err); ok && e.Reason == mqtt.UnsupportedProtocolVersion {
		c.link.Version = mqtt.V311 // the form of CONNACK that every client can read
		c.refuseConnect(incident.ConnectRefused, e.Reason, e.Detail)
		return nil
	}
	if err != nil {
		return err
	}
	c.negotiate(&p)
	what, reason, why := c.checkConnect(&p)
	if reason == mqtt.Success {
		what, reason, why = c.applyCertificate()
	}
	if reason != mqtt.Success {
		c.refuseConnect(what, reason, why)
		return nil
	}
	if p.Will != nil {
		c.connect.will = newWill(c.connect.id, p.Will)
	}
	if c.hooked(^hook.Kind(0)) {
		c.beginAuth(&p)
	} else {
		c.beginSession()
	}
	return nil
}

// maxConnackWait bounds the wait for a CONNACK. A parked connection does not notice that its client has
// given up, so without it a disk that hangs would collect every attempt to connect.
const maxConnackWait = time.Minute

// beginSession takes an accepted CONNECT on to its session.
func (c *conn) beginSession() {
	if h := c.connect; h.will != nil {
		h.will.Username, h.will.Profile = h.username, h.profile
	}
	c.phase = connecting
	c.continueConnect()
	if c.phase == connecting {
		c.startTimeout(maxConnackWait)
		c.pause()
	}
}

func (c *conn) checkConnect(p *mqtt.Connect) (incident.Kind, mqtt.Reason, string) {
	limits := &c.w.b.limits
	method, enhanced := p.Properties.Get(mqtt.AuthMethod)
	switch {
	case c.overRate:
		return incident.ConnectionRate, mqtt.ConnectionRateExceeded, c.listener.explainConnectionRate()
	case p.ClientID == "" && p.Version == mqtt.V31:
		return incident.ConnectRefused, mqtt.ClientIDNotValid, "MQTT 3.1 needs a client id"
	case p.ClientID == "" && p.Version == mqtt.V311 && !p.CleanStart: // 3.1.1 [MQTT-3.1.3-8]
		return incident.ConnectRefused, mqtt.ClientIDNotValid, "a persistent session needs a client id"
	case limits.MaxClientIDLength > 0 && len(p.ClientID) > limits.MaxClientIDLength:
		return incident.ConnectRefused, mqtt.ClientIDNotValid, fmt.Sprintf("the client id has %d bytes; the limit is %d", len(p.ClientID), limits.MaxClientIDLength)
	case enhanced && (len(method.Value) == 0 || !c.hooked(hook.Authenticate)): // [MQTT-4.12.0-1]
		return incident.ConnectRefused, mqtt.BadAuthenticationMethod, "no plugin accepts the authentication method"
	case c.link.MaxPacket < 128 && len((&mqtt.Connack{Properties: c.connect.properties}).Append(nil, mqtt.V5)) > int(c.link.MaxPacket):
		return incident.ConnectRefused, mqtt.ImplementationSpecificError, "the Maximum Packet Size is too small for a CONNACK"
	case p.Will != nil:
		// A will for $SYS is dropped as a message would be: Mosquitto's bridges set one by default.
		if what, reason := c.w.b.checkTopic(p.Will.Topic); what == incident.ReservedTopic {
			c.report(what, "the will is dropped: "+c.w.b.explainRefusal(what))
			p.Will = nil
		} else if reason != mqtt.Success {
			return what, reason, "the will: " + c.w.b.explainRefusal(what)
		}
	}
	return 0, mqtt.Success, ""
}

// negotiate settles the terms of the connection, and the properties that announce them.
func (c *conn) negotiate(p *mqtt.Connect) {
	limits, hello, props := &c.w.b.limits, c.connect, p.Properties
	c.link.Window = uint16(min(props.Int(mqtt.ReceiveMaximum, math.MaxUint16), uint32(limits.MaxInflight)))
	c.link.MaxAlias = uint16(min(props.Int(mqtt.TopicAliasMaximum, 0), uint32(limits.MaxTopicAliases)))
	c.noProblemInfo = props.Int(mqtt.RequestProblemInfo, 1) == 0
	hello.username, hello.cleanStart, hello.keepAlive = string(p.Username), p.CleanStart, p.KeepAlive
	if hello.id == "" { // [MQTT-3.1.3-6]; 23 characters, which every server must take back
		hello.id = ("weir" + rand.Text())[:23]
	}
	if p.Version != mqtt.V5 {
		if !p.CleanStart {
			hello.expiry = neverExpires
		}
		return
	}
	hello.expiry = props.Int(mqtt.SessionExpiry, 0)
	reply := make(mqtt.Properties, 0, 48).
		AddInt(mqtt.ReceiveMaximum, uint32(limits.ReceiveMaximum)).
		AddInt(mqtt.MaximumPacketSize, uint32(limits.MaxPacketSize)).
		AddInt(mqtt.TopicAliasMaximum, uint32(limits.MaxTopicAliases))
	if p.ClientID == "" { // [MQTT-3.2.2-16]
		reply = reply.AddString(mqtt.AssignedClientID, hello.id)
	}
	// A 3.x client cannot be told of another keep alive, so it keeps its own.
	if limit := uint16(limits.MaxKeepAlive / time.Second); limit > 0 && !c.w.embedded && (p.KeepAlive == 0 || p.KeepAlive > limit) {
		hello.keepAlive = limit
		reply = reply.AddInt(mqtt.ServerKeepAlive, uint32(limit))
	}
	hello.properties = reply
}

// refuseConnect answers a well-formed CONNECT with an error.
func (c *conn) refuseConnect(what incident.Kind, reason mqtt.Reason, why string) {
	c.report(what, why)
	c.sendFailedConnack(reason, why)
	c.end(willDiscarded, why)
}

func (c *conn) sendFailedConnack(reason mqtt.Reason, why string) {
	c.sendIfItFits(c.withReasonString(why, func(props mqtt.Properties) []byte {
		return (&mqtt.Connack{Reason: reason, Properties: props}).Append(nil, c.link.Version)
	}))
}
