package bridge

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqttclient"
)

// The default limits on inflight messages. A broker of MQTT 3.x cannot announce its own, and may drop QoS 2 messages beyond a small
// number.
const defaultWindow5, defaultWindow3, defaultWindow3QoS2 = 8192, 256, 10

// maxInflightBytes bounds the memory of the inflight messages, which the bridge keeps in case it has to park one.
const maxInflightBytes = 32 << 20

// outbound sends the consumer's messages to the other broker, and handles that broker's acknowledgements.
type outbound struct {
	*link
	routes mappings
	// These limits are the other broker's.
	maxQoS    mqtt.QoS
	maxPacket int
	maxWindow int
	canRetain bool
	// suspect is the bridge's, as it was when the connection began.
	suspect suspect

	// The goroutine that reads the session owns these. sentAtQoS0 has the packet ids to acknowledge once packets is written.
	packets, topic []byte
	sentAtQoS0     []uint16
	// The goroutine that reads from the other broker owns these. They have the packet ids of the current read.
	completed, received []uint16
	// stateID is the packet id of the message on the state topic, until that is acknowledged. The same goroutine owns it.
	stateID uint16

	// mu guards the fields below.
	mu            sync.Mutex
	inflight      map[uint16]inflight
	inflightBytes int
	// acknowledged counts the messages that the other broker has answered.
	acknowledged int
	// taken counts only the first answer to each message, after which the other broker has that message.
	taken int64
	// window is the last that the session was given. It is 0 until open.
	window int
}

// inflight is a message that the other broker has yet to acknowledge.
type inflight struct {
	// delivery is nil after the PUBREC.
	delivery *core.Delivery
	awaits   mqtt.Type
}

func newOutbound(l *link) *outbound {
	config, limits := &l.bridge.config, l.remote.Connack().Properties
	o := &outbound{
		link: l, routes: mappingsFor(config.Routes, Out), suspect: l.bridge.suspect, inflight: map[uint16]inflight{},
		maxQoS:    mqtt.QoS(limits.Int(mqtt.MaximumQoS, 2)),
		maxPacket: int(min(limits.Int(mqtt.MaximumPacketSize, mqtt.MaxPacketSize), mqtt.MaxPacketSize)),
		canRetain: limits.Int(mqtt.RetainAvailable, 1) != 0,
	}
	switch {
	case config.MaxInflight > 0:
		o.maxWindow = config.MaxInflight
	case l.version == mqtt.V5:
		o.maxWindow = defaultWindow5
	case slices.ContainsFunc(o.routes, func(m mapping) bool { return m.qos == 2 }):
		o.maxWindow = defaultWindow3QoS2
	default:
		o.maxWindow = defaultWindow3
	}
	o.maxWindow = min(o.maxWindow, int(limits.Int(mqtt.ReceiveMaximum, math.MaxUint16))) // [MQTT-3.3.4-7]
	return o
}

// publishState tells the other broker that the bridge is connected. It does not wait for the acknowledgement.
func (o *outbound) publishState() error {
	if o.stateTopic == "" {
		return nil
	}
	p := mqtt.Publish{Topic: []byte(o.stateTopic), Payload: []byte(connected), QoS: min(o.maxQoS, 1), Retain: o.canRetain}
	if p.QoS > 0 {
		p.ID = o.attempt.Session.SparePacketID()
		o.stateID = p.ID
	}
	return o.remote.Write(p.Append(nil, o.version))
}

// open lets the stored messages flow.
func (o *outbound) open() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.window = -1
	o.adjustWindow()
}

// adjustWindow tells the session how many messages may be inflight now. It needs o.mu.
//
// While a message is suspected, the window begins at 1 and grows with each acknowledgement; see suspect.go.
func (o *outbound) adjustWindow() {
	window := o.maxWindow
	if o.suspect.searching {
		window = min(window, 1+o.acknowledged)
	}
	if o.inflightBytes > maxInflightBytes {
		window = 1
	}
	if o.window != 0 && o.window != window {
		o.window = window
		o.attempt.Session.SetWindow(window)
	}
}

// run passes on what the session gives: messages for the other broker, and answers to that broker's own.
func (o *outbound) run(ctx context.Context) error {
	for {
		batch, err := o.attempt.Session.Next(ctx)
		if err != nil {
			return explainEnd(err)
		}
		o.packets, o.sentAtQoS0 = o.packets[:0], o.sentAtQoS0[:0]
		for _, unsendable := range o.encode(&batch) {
			if err := o.attempt.Park(ctx, unsendable.delivery, unsendable.cause); err != nil {
				return err
			}
		}
		if err := o.remote.Write(o.packets); err != nil {
			return awaitReadError(ctx, err)
		}
		if len(o.sentAtQoS0) > 0 {
			o.attempt.Ack(o.sentAtQoS0...)
		}
		if cap(o.packets) > 1<<20 {
			o.packets = nil
		}
	}
}

// awaitReadError gives the reading goroutine a moment to fail first. That one handles the other broker's last acknowledgements,
// and finds the reason in its DISCONNECT.
func awaitReadError(ctx context.Context, writeErr error) error {
	select {
	case <-ctx.Done():
	case <-time.After(time.Second):
	}
	return writeErr
}

// explainEnd makes clear that an error is this broker's, and not the other's.
func explainEnd(err error) error {
	if refusal, ok := errors.AsType[*mqtt.Error](err); ok {
		return fmt.Errorf("this broker has ended the bridge's session: %s", refusal.Detail)
	}
	return err
}

// unsendable is a message that the other broker would refuse.
type unsendable struct {
	delivery *core.Delivery
	cause    error
}

// encode adds a batch to o.packets, and returns the messages that have to be parked instead.
func (o *outbound) encode(batch *core.Batch) (parked []unsendable) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, ack := range batch.Acks {
		switch {
		case ack.Type == mqtt.PUBREL:
			o.inflight[ack.ID] = inflight{awaits: mqtt.PUBCOMP}
		case ack.Type == mqtt.PUBCOMP:
			ack.Reason = mqtt.Success
		case ack.Reason.Failed():
			why, _ := ack.Properties.Get(mqtt.ReasonString)
			o.attempt.Warn(fmt.Errorf("a message from the other broker was dropped: %s", why.Value))
		}
		ack.Properties = nil
		o.packets = ack.Append(o.packets, o.version)
	}
	for i := range batch.Deliveries {
		if d := &batch.Deliveries[i]; d.PacketID != 0 || !o.isSearching() {
			if err := o.encodeMessage(d); err != nil {
				parked = append(parked, unsendable{d, err})
			}
		}
	}
	o.adjustWindow()
	return parked
}

// isSearching reports whether a stored message has to be sent alone, so that no QoS 0 message may be sent. It needs o.mu.
func (o *outbound) isSearching() bool {
	return o.suspect.searching && o.acknowledged == 0 && len(o.inflight) > 0
}

// encodeMessage adds one message to o.packets, or returns why it can never be sent. It needs o.mu.
func (o *outbound) encodeMessage(d *core.Delivery) error {
	topic, routeQoS, matched := o.routes.apply(o.topic[:0], d.Topic)
	o.topic = topic
	p := mqtt.Publish{Topic: topic, Payload: d.Payload, Properties: d.Properties, Retain: d.Retain && o.canRetain} // [MQTT-3.2.2-14]
	if d.PacketID != 0 {
		// A QoS 0 message that has been stored is worth an acknowledgement too.
		p.QoS = min(max(d.QoS, 1), routeQoS, o.maxQoS) // [MQTT-3.2.2-11]
	}
	p.ID, p.Dup = d.PacketID, d.Redelivered && p.QoS > 0
	switch size := p.Size(o.version); {
	case d.Topic == o.stateTopic: // each broker gets the state directly
		o.sentAtQoS0 = append(o.sentAtQoS0, d.PacketID)
		return nil
	case !matched:
		return errors.New("no route matches the topic")
	case len(topic) == 0 || len(topic) > math.MaxUint16:
		return fmt.Errorf("the route gives it a topic of %d bytes", len(topic))
	case size > o.maxPacket: // [MQTT-3.2.2-15]
		return fmt.Errorf("the message makes a packet of %d bytes, and the broker takes at most %d", size, o.maxPacket)
	case o.suspect.convicts(d):
		return o.suspect.cause
	}
	switch p.QoS {
	case 0:
		o.sentAtQoS0 = append(o.sentAtQoS0, d.PacketID)
	case 1:
		o.inflight[p.ID] = inflight{d, mqtt.PUBACK}
	case 2:
		o.inflight[p.ID] = inflight{d, mqtt.PUBREC}
		if !p.Dup && o.remote.Connack().SessionPresent {
			// The other broker may still have this packet id from an exchange that the bridge finished at another address, or
			// has forgotten in a restore. It would then discard the new message as a duplicate.
			o.packets = (&mqtt.Ack{Type: mqtt.PUBREL, ID: p.ID}).Append(o.packets, o.version)
		}
	}
	if p.QoS > 0 {
		o.inflightBytes += len(d.Payload)
	}
	o.packets = p.Append(o.packets, o.version)
	return nil
}

// handleAck handles a PUBACK, PUBREC or PUBCOMP. It takes effect with the next applyAcks.
func (o *outbound) handleAck(ctx context.Context, ack *mqtt.Ack) error {
	if ack.Type == mqtt.PUBACK && ack.ID == o.stateID { // an ACL may well refuse it, which is no reason to stop
		o.stateID = 0
		return nil
	}
	temporary := ack.Reason == mqtt.QuotaExceeded || ack.Reason == mqtt.PacketIDInUse
	o.mu.Lock()
	f := o.inflight[ack.ID]
	if f.awaits == ack.Type && !temporary {
		delete(o.inflight, ack.ID)
		o.acknowledged++
		if f.delivery != nil {
			o.inflightBytes -= len(f.delivery.Payload)
			o.taken++
		}
	}
	o.mu.Unlock()
	switch {
	case f.awaits != ack.Type: // it is the answer to a PUBREL that was a precaution
	case temporary: // the next connection sends the message again, before all later ones
		return mqttclient.Refusal("cannot take a message now", ack.Reason, ack.Properties)
	case ack.Reason.Failed() && ack.Type != mqtt.PUBCOMP:
		return o.attempt.Park(ctx, f.delivery, mqttclient.Refusal("refused the message", ack.Reason, ack.Properties))
	case ack.Type == mqtt.PUBREC:
		o.received = append(o.received, ack.ID)
	default:
		o.completed = append(o.completed, ack.ID)
	}
	return nil
}

// applyAcks passes the acknowledgements of one read to the session.
func (o *outbound) applyAcks() {
	o.mu.Lock()
	o.adjustWindow()
	o.mu.Unlock()
	if len(o.completed) > 0 {
		o.attempt.Ack(o.completed...)
	}
	if len(o.received) > 0 {
		o.attempt.Session.Release(o.received...)
	}
	o.completed, o.received = o.completed[:0], o.received[:0]
}
