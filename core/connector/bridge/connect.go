package bridge

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/bridgemark"
	"github.com/weirmq/weir/internal/dial"
	"github.com/weirmq/weir/internal/mqttclient"
	"github.com/weirmq/weir/internal/topicfilter"
)

// The payloads of the state topic.
const connected, disconnected = "1", "0"

// stateTopic returns "" if the bridge has none.
func (c *Config) stateTopic(clientID string) string {
	if c.NoStateTopic {
		return ""
	}
	return cmp.Or(c.StateTopic, topicfilter.BridgeState(clientID))
}

// clientID returns the configured client id, or else one that has the 23 characters that every broker must accept.
func (b *Driver) clientID(consumerID string) string {
	return cmp.Or(b.config.ClientID, "weir-"+b.name[:min(len(b.name), 9)]+"-"+strings.ToLower(consumerID[:8]))
}

// Run implements connector.Driver.
func (b *Driver) Run(ctx context.Context, a *connector.Attempt) error {
	clientID := b.clientID(a.Session.ID())
	stateTopic := b.config.stateTopic(clientID)
	b.setLocalState(ctx, a, stateTopic, disconnected)
	remote, address, err := b.connect(ctx, clientID, stateTopic)
	if err != nil {
		return err
	}
	l := newLink(b, a, remote, stateTopic)
	err = l.run(ctx, func() {
		a.Up("address", address.String(), "mqtt", remote.Version().String(), "client_id", clientID)
		b.setLocalState(ctx, a, stateTopic, connected)
	})
	if ctx.Err() != nil { // otherwise the next attempt does that, at whichever node has the bridge by then
		b.setLocalState(ctx, a, stateTopic, disconnected)
	}
	b.refusal = l.out.refusal
	if !l.worked() && b.refusal == nil {
		b.nextAddress++
	}
	return fmt.Errorf("%v: %w", address, err)
}

// stateTimeout is how long a bridge that is stopping waits for its state to be stored.
const stateTimeout = time.Second

// setLocalState publishes a new state at this broker.
func (b *Driver) setLocalState(ctx context.Context, a *connector.Attempt, topic, state string) {
	if topic == "" || b.localState == state {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stateTimeout)
	defer cancel()
	b.localState = state
	// QoS 0 cannot be refused, as QoS 1 would be by a full backlog. A retained message is stored all the same.
	if err := a.Broker.Publish(ctx, core.Message{Topic: topic, Payload: []byte(state), Retain: true}); err != nil {
		b.localState = ""
	}
}

// connect tries each address once, beginning with the one that has worked last.
func (b *Driver) connect(ctx context.Context, clientID, stateTopic string) (*mqttclient.Client, dial.Address, error) {
	var failures []string
	for range b.addresses {
		address := b.addresses[b.nextAddress%len(b.addresses)]
		remote, err := b.connectTo(ctx, address, b.newConnect(clientID, stateTopic))
		if err == nil {
			return remote, address, nil
		}
		if unknown, ok := errors.AsType[x509.UnknownAuthorityError](err); ok { // the client's own advice names a flag
			err = fmt.Errorf("connect to %v: %w; give the bridge the other broker's authority", address, unknown)
		}
		failures = append(failures, err.Error())
		b.nextAddress++
	}
	return nil, dial.Address{}, errors.New(strings.Join(failures, "; "))
}

// connectTo connects to one address. If the broker cannot keep the will as it is, connectTo offers a simpler one.
func (b *Driver) connectTo(ctx context.Context, address dial.Address, connect mqtt.Connect) (*mqttclient.Client, error) {
	timeout := min(max(b.config.KeepAlive/2, 2*time.Second), 30*time.Second)
	for {
		remote, err := mqttclient.Dialer{Address: address, TLS: b.config.TLS, Timeout: timeout}.Dial(ctx, connect)
		switch reason, will := mqttclient.Reason(err), connect.Will; {
		case reason == mqtt.RetainNotSupported && will != nil && will.Retain:
			will.Retain = false
		case reason == mqtt.QoSNotSupported && will != nil && will.QoS > 0:
			will.QoS = 0
		default:
			return remote, err
		}
	}
}

func (b *Driver) newConnect(clientID, stateTopic string) mqtt.Connect {
	c := &b.config
	connect := mqtt.Connect{
		Version: c.Version, ClientID: clientID, KeepAlive: uint16(c.KeepAlive / time.Second),
		// The Receive Maximum is the default. Unless it is given, Mosquitto takes 20, and drops retained messages beyond its queue.
		Properties: bridgemark.Add(mqtt.Properties{}.AddInt(mqtt.SessionExpiry, math.MaxUint32).AddInt(mqtt.ReceiveMaximum, math.MaxUint16)),
		// In MQTT 3.x, only this keeps messages from coming back, and keeps the retain flag of those that come in.
		Bridge: len(mappingsFor(c.Routes, In)) > 0,
	}
	if c.Username != "" {
		connect.Username = []byte(c.Username)
	}
	if c.Password != "" {
		connect.Password = []byte(c.Password)
	}
	if stateTopic != "" {
		connect.Will = &mqtt.Will{Topic: []byte(stateTopic), Payload: []byte(disconnected), QoS: 1, Retain: true}
	}
	return connect
}
