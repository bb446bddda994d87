package load

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// sessionExpiry is in seconds. It is longer than a storm, but finite, so that the broker removes
// the sessions of a generator that was killed.
const sessionExpiry = 3600

// Login holds the credentials that every client sends. Either field may be empty.
type Login struct{ Username, Password string }

// Connect returns a CONNECT for a clean session.
func (l Login) Connect(version mqtt.Version, id string) *mqtt.Connect {
	p := &mqtt.Connect{Version: version, ClientID: id, CleanStart: true}
	if l.Username != "" || l.Password != "" { // MQTT 3.x allows no password without a user name
		p.Username = []byte(l.Username)
	}
	if l.Password != "" {
		p.Password = []byte(l.Password)
	}
	return p
}

func (c *client) OnOpen() {
	w, r := c.worker, c.worker.run
	w.readClock()
	p := r.Login.Connect(r.Version, c.id())
	p.KeepAlive = uint16(r.KeepAlive / time.Second)
	if r.Persistent && !c.phase.cleansUp {
		p.CleanStart, p.Properties = false, p.Properties.AddInt(mqtt.SessionExpiry, sessionExpiry)
		c.hasSession = true
	}
	c.state, w.out = loggingIn, p.Append(w.out)
	c.flush()
}

func (c *client) onConnack(h mqtt.Header, packet []byte) error {
	w := c.worker
	var p mqtt.Connack
	if h.Type != mqtt.CONNACK {
		return errors.New("the answer is not a CONNACK; is that an MQTT port, and does it need tls:// or ws://?")
	}
	if err := p.Decode(w.run.Version, h, packet); err != nil {
		return err
	}
	if p.Reason.Failed() {
		c.hasSession = c.hasSession && c.phase.retries
		return fmt.Errorf("the broker refused the login: %v", p.Reason)
	}
	if c.phase.cleansUp {
		c.cleanUp()
		return nil
	}
	if err := c.applyLimits(p.Properties); err != nil {
		return err
	}
	record(w.connackLatency, w.now-c.due, 1)
	if p.SessionPresent {
		w.counts.SessionsPresent++
	}
	if c.sub == nil || p.SessionPresent {
		c.ready()
	} else {
		c.subscribe()
	}
	return nil
}

// applyLimits applies the limits in a CONNACK. A limit that would change the load is an error. The
// exception is the Receive Maximum, which is the broker's normal means of flow control.
func (c *client) applyLimits(limits mqtt.Properties) error {
	w, r := c.worker, c.worker.run
	c.keepAlive = time.Duration(limits.Int(mqtt.ServerKeepAlive, uint32(r.KeepAlive/time.Second))) * time.Second // [MQTT-3.2.2-21]
	if c.keepAlive > 0 {
		w.shortestKeepAlive = min(w.shortestKeepAlive, c.keepAlive)
	}
	if c.pub == nil {
		return nil
	}
	if most := limits.Int(mqtt.MaximumQoS, 2); uint32(r.QoS) > most {
		return fmt.Errorf("the broker's Maximum QoS is %d, and the scenario needs %d", most, r.QoS)
	}
	if most, size := limits.Int(mqtt.MaximumPacketSize, mqtt.MaxPacketSize), len(c.pub.head)+r.Payload; size > int(most) {
		return fmt.Errorf("the broker's Maximum Packet Size is %d bytes, and a message takes %d", most, size)
	}
	if r.Retain && limits.Int(mqtt.RetainAvailable, 1) == 0 {
		return errors.New("the broker does not support retained messages, and the scenario needs them")
	}
	if r.QoS > 0 {
		c.pub.quota = int64(limits.Int(mqtt.ReceiveMaximum, math.MaxUint16))
		w.smallestQuota = min(w.smallestQuota, int(c.pub.quota))
	}
	return nil
}

func (c *client) subscribe() {
	w, r := c.worker, c.worker.run
	p := mqtt.Subscribe{ID: 1}
	for _, filter := range r.Filters(c.sub.number) {
		p.Subscriptions = append(p.Subscriptions, mqtt.Subscription{Filter: filter, QoS: r.QoS})
	}
	c.state, w.out = subscribing, p.Append(w.out, r.Version)
}

func (c *client) onSuback(h mqtt.Header, packet []byte) error {
	r := c.worker.run
	var p mqtt.Suback
	if err := p.Decode(r.Version, h, packet); err != nil {
		return err
	}
	if c.state != subscribing {
		return unexpected(h.Type)
	}
	for i, filter := range r.Filters(c.sub.number) {
		switch {
		case i >= len(p.Reasons):
			return fmt.Errorf("the broker's SUBACK leaves out %s", filter)
		case p.Reasons[i].Failed():
			return fmt.Errorf("the broker refused the subscription to %s: %v", filter, p.Reasons[i])
		case p.Reasons[i] != mqtt.Reason(r.QoS):
			return fmt.Errorf("the broker granted QoS %d for %s, and the scenario needs %d", p.Reasons[i], filter, r.QoS)
		}
	}
	c.ready()
	return nil
}

func (c *client) ready() {
	c.state = online
	if c.phase.sendsOne {
		c.pub.scheduleOne()
	}
	c.finishStep()
}

func (c *client) ping() {
	c.worker.out = mqtt.AppendPing(c.worker.out, mqtt.PINGREQ)
	c.flush()
}

// hasRetained reports whether the broker may have a retained message that this client published.
func (c *client) hasRetained() bool { return c.worker.run.Retain && c.pub != nil && c.pub.sent > 0 }

// cleanUp clears the client's retained message and disconnects. The client has connected with a
// clean session, which has already removed its persistent session.
func (c *client) cleanUp() {
	w, r := c.worker, c.worker.run
	c.hasSession = false
	if c.hasRetained() {
		empty := mqtt.Publish{Topic: []byte(r.Topic(c.pub.number)), Retain: true}
		w.out = empty.AppendHead(w.out, r.Version)
	}
	c.disconnect()
}

// disconnect sends a DISCONNECT and waits for the broker to close the connection. Closing it here
// would send a reset, which could overtake the DISCONNECT.
func (c *client) disconnect() {
	w := c.worker
	c.state, w.out = leaving, new(mqtt.Disconnect).Append(w.out, w.run.Version)
	c.flush()
}
