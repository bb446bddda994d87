package bridge

import (
	"context"
	"encoding/binary"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqttclient"
)

// decodeAck is lenient about the code of a refusal. Mosquitto answers a message above its message_size_limit with 0x95, which MQTT 5
// does not allow in a PUBACK or a PUBREC.
func decodeAck(version mqtt.Version, p mqttclient.Packet) (ack mqtt.Ack, err error) {
	err = ack.Decode(version, p.Header, p.Data)
	body := p.Data[p.Len:]
	if err != nil && version == mqtt.V5 && p.Type <= mqtt.PUBREC && len(body) >= 3 && mqtt.Reason(body[2]).Failed() {
		return mqtt.Ack{Type: p.Type, ID: binary.BigEndian.Uint16(body), Reason: mqtt.Reason(body[2])}, nil
	}
	return ack, err
}

// handleAck handles a PUBACK, PUBREC or PUBCOMP. It takes effect with the next applyAcks.
func (o *outbound) handleAck(ctx context.Context, ack *mqtt.Ack) error {
	if ack.Type == mqtt.PUBACK && ack.ID == o.stateID { // an ACL may well refuse it, which is no reason to stop
		o.stateID = 0
		return nil
	}
	temporary := ack.Reason == mqtt.QuotaExceeded || ack.Reason == mqtt.PacketIDInUse || ack.Reason == mqtt.ServerBusy || ack.Reason == mqtt.MessageRateTooHigh
	o.mu.Lock()
	f := o.inflight[ack.ID]
	if f.awaits == ack.Type && !temporary {
		delete(o.inflight, ack.ID)
		o.acknowledged++
		if f.delivery != nil {
			o.inflightBytes -= len(f.delivery.Payload)
			o.taken++
		}
		if ack.Reason.Failed() {
			o.unreleased.remove(ack.ID)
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
