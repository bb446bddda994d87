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
	"github.com/weirmq/weir/internal/bridgemark"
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
	// toWeir is set if the other broker is Weir, which passes on a QoS 2 message at once.
	toWeir bool

	// The goroutine that reads the session owns these. sentAtQoS0 has the packet ids to acknowledge once packets is written.
	packets, topic []byte
	sentAtQoS0     []uint16
	// waiting has the stored messages that may not be sent yet; see order.go. refusal is set if this broker has ended the session
	// because it has no room for an incoming message. The same goroutine owns both.
	waiting []*core.Delivery
	refusal error
	// The goroutine that reads from the other broker owns these. They have the packet ids of the current read.
	completed, received []uint16
	// stateID is the packet id of the message on the state topic, until that is acknowledged. The same goroutine owns it.
	stateID uint16

	// mu guards the fields below.
	mu         sync.Mutex
	inflight   map[uint16]inflight
	unreleased unreleased
	// inflightBytes includes the messages that are waiting.
	inflightBytes int
	// acknowledged counts the messages that the other broker has answered.
	acknowledged int
	// taken counts only the first answer to each message, after which the other broker has that message.
	taken int64
	// opened is set once stored messages may flow. window is the last that the session was given.
	opened bool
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
		link: l, routes: mappingsFor(config.Routes, Out), inflight: map[uint16]inflight{},
		maxQoS:    mqtt.QoS(limits.Int(mqtt.MaximumQoS, 2)),
		maxPacket: int(min(limits.Int(mqtt.MaximumPacketSize, mqtt.MaxPacketSize), mqtt.MaxPacketSize)),
		canRetain: limits.Int(mqtt.RetainAvailable, 1) != 0, toWeir: bridgemark.In(limits), unreleased: newUnreleased(),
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
	o.opened = true
	o.adjustWindow()
}

// adjustWindow tells the session how many messages may be inflight now. It needs o.mu.
//
// While a message is suspected, the window begins at 1 and grows with each acknowledgement; see suspect.go.
func (o *outbound) adjustWindow() {
	window := o.maxWindow
	if o.bridge.suspect.searching {
		window = min(window, 1+o.acknowledged)
	}
	if o.inflightBytes > maxInflightBytes {
		window = 1
	}
	if o.opened && o.window != window {
		o.window = window
		o.attempt.Session.SetWindow(window)
	}
}

// run passes on what the session gives: messages for the other broker, and answers to that broker's own.
func (o *outbound) run(ctx context.Context) error {
	for {
		batch, err := o.next(ctx)
		if err != nil {
			return o.explainEnd(err)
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

// recheckInterval is how often waiting messages are looked at again. The PUBREL that they wait for never comes if the other broker
// refuses its message.
const recheckInterval = 100 * time.Millisecond

// next returns the session's next batch. While messages are waiting, that may be an empty one.
func (o *outbound) next(ctx context.Context) (core.Batch, error) {
	if len(o.waiting) == 0 {
		return o.attempt.Session.Next(ctx)
	}
	limited, cancel := context.WithTimeout(ctx, recheckInterval)
	defer cancel()
	batch, err := o.attempt.Session.Next(limited)
	if errors.Is(err, context.DeadlineExceeded) {
		err = ctx.Err()
	}
	return batch, err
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
func (o *outbound) explainEnd(err error) error {
	switch ended, ok := errors.AsType[*mqtt.Error](err); {
	case !ok:
		return err
	case ended.Reason == mqtt.QuotaExceeded:
		o.refusal = fmt.Errorf("this broker has no room for an incoming message: %s", ended.Detail)
		return o.refusal
	default:
		return fmt.Errorf("this broker has ended the bridge's session: %s", ended.Detail)
	}
}
