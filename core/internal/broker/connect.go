package broker

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/bridgemark"
	"github.com/weirmq/weir/sdk/go/hook"
)

// onConnect decodes and checks a CONNECT, and then starts its authentication, or takes its session if no hook applies.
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
		c.link.Version = mqtt.V311 // every client can read a CONNACK in this version's format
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

// maxConnackWait is how long an accepted CONNECT may wait for its CONNACK. A paused connection does not notice that its
// client has closed it. Without this limit, connections would pile up for as long as the disk hangs.
const maxConnackWait = time.Minute

// beginSession starts the phase connecting, for a CONNECT that has passed authentication. The input is paused if the
// CONNACK cannot be sent at once.
func (c *conn) beginSession() {
	if pending := c.connect; pending.will != nil {
		if !c.checkWillCharacters(pending.will.Message) {
			return
		}
		pending.will.Username, pending.will.Profile = pending.username, pending.profile
	}
	c.phase = connecting
	c.continueConnect()
	if c.phase == connecting {
		c.startTimeout(maxConnackWait)
		c.pause()
	}
}

// checkConnect applies the broker's limits to a CONNECT. To refuse it, checkConnect returns the incident, the reason
// code and an explanation. Otherwise the reason code is mqtt.Success.
func (c *conn) checkConnect(p *mqtt.Connect) (incident.Kind, mqtt.Reason, string) {
	limits := &c.w.b.limits
	method, enhanced := p.Properties.Get(mqtt.AuthMethod)
	switch {
	case c.overRate:
		return incident.ConnectionRate, mqtt.ConnectionRateExceeded, c.listener.explainConnectionRate()
	case p.ClientID == "" && p.Version == mqtt.V31:
		return incident.ConnectRefused, mqtt.ClientIDNotValid, "MQTT 3.1 needs a client id"
	case p.ClientID == "" && p.Version == mqtt.V311 && !p.CleanStart: // [MQTT-3.1.3-8] of MQTT 3.1.1
		return incident.ConnectRefused, mqtt.ClientIDNotValid, "a persistent session needs a client id"
	case strings.HasPrefix(p.ClientID, adminapi.ConnectorPrefix) && !c.listener.Consumers:
		return incident.ConnectRefused, mqtt.ClientIDNotValid, "the client ids that begin with " + adminapi.ConnectorPrefix + " are reserved"
	case limits.MaxClientIDLength > 0 && !c.listener.Consumers && len(p.ClientID) > limits.MaxClientIDLength:
		return incident.ConnectRefused, mqtt.ClientIDNotValid,
			fmt.Sprintf("the client id has %d bytes; the limit is %d", len(p.ClientID), limits.MaxClientIDLength)
	case c.w.b.refusesCharacters(p.ClientID):
		return incident.ControlCharacter, mqtt.ClientIDNotValid, explainCharacter("the client id", p.ClientID)
	case c.w.b.refusesCharacters(c.connect.username):
		return incident.ControlCharacter, mqtt.BadUserNameOrPassword, explainCharacter("the user name", c.connect.username)
	case enhanced && (len(method.Value) == 0 || !c.hooked(hook.Authenticate)): // [MQTT-4.12.0-1]
		return incident.ConnectRefused, mqtt.BadAuthenticationMethod, "no plugin accepts the authentication method"
	case c.link.MaxPacket < 128 && len((&mqtt.Connack{Properties: c.connect.properties}).Append(nil, mqtt.V5)) > int(c.link.MaxPacket):
		return incident.ConnectRefused, mqtt.ImplementationSpecificError, "the Maximum Packet Size is too small for a CONNACK"
	case p.Will != nil:
		// A will for a reserved topic is dropped, as a PUBLISH to that topic would be. The CONNECT is not refused.
		if what, reason := c.w.b.checkTopic(p.Will.Topic, p.ClientID); what == incident.ReservedTopic {
			c.report(what, "the will is dropped: "+c.w.b.explainRefusal(what))
			p.Will = nil
		} else if reason != mqtt.Success {
			return what, reason, "the will: " + c.w.b.explainRefusal(what)
		}
	}
	return 0, mqtt.Success, ""
}

// negotiate combines the CONNECT's settings with the broker's limits, and prepares the CONNACK's properties.
func (c *conn) negotiate(p *mqtt.Connect) {
	limits, pending, props := &c.w.b.limits, c.connect, p.Properties
	c.link.Window = uint16(min(props.Int(mqtt.ReceiveMaximum, math.MaxUint16), uint32(limits.MaxInflight)))
	c.link.MaxAlias = uint16(min(props.Int(mqtt.TopicAliasMaximum, 0), uint32(limits.MaxTopicAliases)))
	c.recognizeBridge(p)
	c.noProblemInfo = props.Int(mqtt.RequestProblemInfo, 1) == 0
	pending.username, pending.cleanStart, pending.keepAlive = string(p.Username), p.CleanStart, p.KeepAlive
	// The broker assigns a client id [MQTT-3.1.3-6]. It has 23 characters, a length that every server must accept.
	if pending.id == "" {
		pending.id = ("weir" + rand.Text())[:23]
	}
	if p.Version != mqtt.V5 {
		if !p.CleanStart {
			pending.expiry = neverExpires
		}
		return
	}
	pending.expiry = props.Int(mqtt.SessionExpiry, 0)
	reply := make(mqtt.Properties, 0, 48).
		AddInt(mqtt.ReceiveMaximum, uint32(limits.ReceiveMaximum)).
		AddInt(mqtt.MaximumPacketSize, uint32(limits.MaxPacketSize)).
		AddInt(mqtt.TopicAliasMaximum, uint32(limits.MaxTopicAliases))
	if c.isBridge() {
		reply = bridgemark.Add(reply)
	}
	if p.ClientID == "" { // [MQTT-3.2.2-16]
		reply = reply.AddString(mqtt.AssignedClientID, pending.id)
	}
	// MaxKeepAlive applies only to MQTT 5, since earlier versions cannot tell a client of another keep alive.
	if limit := uint16(limits.MaxKeepAlive / time.Second); limit > 0 && !c.w.embedded && (p.KeepAlive == 0 || p.KeepAlive > limit) {
		pending.keepAlive = limit
		reply = reply.AddInt(mqtt.ServerKeepAlive, uint32(limit))
	}
	pending.properties = reply
}

// refuseConnect reports an incident, answers a well-formed CONNECT with an error, and ends the connection.
func (c *conn) refuseConnect(what incident.Kind, reason mqtt.Reason, why string) {
	c.report(what, why)
	c.sendFailedConnack(reason, why)
	c.end(willDiscarded, why)
	if c.connect != nil { // the client may keep the connection open for a while, and no limit counts its will any more
		c.connect.will = nil
	}
}

func (c *conn) sendFailedConnack(reason mqtt.Reason, why string) {
	c.sendIfItFits(c.withReasonString(why, func(props mqtt.Properties) []byte {
		return (&mqtt.Connack{Reason: reason, Properties: props}).Append(nil, c.link.Version)
	}))
}
