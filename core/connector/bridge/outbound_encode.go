package bridge

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
)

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
			o.unreleased.remove(ack.ID)
		case ack.Type == mqtt.PUBCOMP:
			ack.Reason = mqtt.Success
		case ack.Reason.Failed():
			why, _ := ack.Properties.Get(mqtt.ReasonString)
			o.attempt.Warn(fmt.Errorf("a message from the other broker was dropped: %s", why.Value))
		}
		ack.Properties = nil
		o.packets = ack.Append(o.packets, o.version)
	}
	send := func(d *core.Delivery) {
		if err := o.encodeMessage(d); err != nil {
			parked = append(parked, unsendable{d, err})
		}
	}
	sent := 0
	for ; sent < len(o.waiting) && !o.mustWait(o.waiting[sent]); sent++ {
		o.inflightBytes -= len(o.waiting[sent].Payload)
		send(o.waiting[sent])
	}
	o.waiting = slices.Delete(o.waiting, 0, sent)
	for i := range batch.Deliveries {
		switch d := &batch.Deliveries[i]; {
		case d.PacketID == 0 && o.isSearching():
		case d.PacketID != 0 && (len(o.waiting) > 0 || o.mustWait(d)):
			o.waiting, o.inflightBytes = append(o.waiting, d), o.inflightBytes+len(d.Payload)
		default:
			send(d)
		}
	}
	o.adjustWindow()
	return parked
}

// mustWait reports whether a stored message would overtake a QoS 2 message if it were sent now. It needs o.mu.
func (o *outbound) mustWait(d *core.Delivery) bool {
	if !o.unreleased.precedes(d) {
		return false
	}
	_, routeQoS, _ := o.routes.apply(o.topic[:0], d.Topic)
	return min(d.QoS, routeQoS) < 2
}

// isSearching reports whether a stored message has to be sent alone, so that no QoS 0 message may be sent. It needs o.mu.
func (o *outbound) isSearching() bool {
	return o.bridge.suspect.searching && o.acknowledged == 0 && len(o.inflight) > 0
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
	case o.bridge.suspect.convicts(d):
		return o.bridge.suspect.cause
	}
	switch p.QoS {
	case 0:
		o.sentAtQoS0 = append(o.sentAtQoS0, d.PacketID)
	case 1:
		o.inflight[p.ID] = inflight{d, mqtt.PUBACK}
	case 2:
		o.inflight[p.ID] = inflight{d, mqtt.PUBREC}
		if !o.toWeir {
			o.unreleased.add(d)
		}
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
