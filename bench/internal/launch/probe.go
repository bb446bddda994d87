package launch

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"time"

	"github.com/weirmq/weir/bench/internal/transport"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
)

// checkFree returns an error if something already listens at an address. Without this check, that
// program would be measured instead of the broker, which could not bind the address.
func checkFree(address dial.Address) error {
	network, socket := address.Socket()
	if conn, err := net.DialTimeout(network, socket, time.Second); err == nil {
		_ = conn.Close()
		return fmt.Errorf("%v is already in use; stop what listens there, or choose another address", address)
	}
	return nil
}

// Probe is a client that checks whether a broker is serving, and asks for its version.
type Probe struct {
	Target  *transport.Target
	Connect *mqtt.Connect
}

// CheckServing returns an error unless the broker is serving. A broker that refuses the login
// counts as serving.
func (p Probe) CheckServing(ctx context.Context, timeout time.Duration) error {
	if err := p.connect(ctx, timeout, func(net.Conn, *mqtt.Reader) {}); err != nil {
		return fmt.Errorf("connect to %v: %w", p.Target.Address, dial.Explain(err))
	}
	return nil
}

// Version returns the version that the broker publishes, or "" if none arrives within a second.
func (p Probe) Version(ctx context.Context) (version string) {
	const longest = 100
	v := p.Connect.Version
	subscribe := mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: "$SYS/broker/version"}}}
	_ = p.connect(ctx, time.Second, func(conn net.Conn, in *mqtt.Reader) {
		for _, err := conn.Write(subscribe.Append(nil, v)); err == nil; {
			var h mqtt.Header
			var packet []byte
			var message mqtt.Publish
			if h, packet, err = in.Next(); h.Type == mqtt.PUBLISH && message.Decode(v, h, packet) == nil {
				version = string(message.Payload[:min(len(message.Payload), longest)])
				return
			}
		}
	})
	return version
}

// connect connects to the broker, and calls admitted unless the login is refused.
func (p Probe) connect(ctx context.Context, timeout time.Duration, admitted func(net.Conn, *mqtt.Reader)) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := p.Target.Address.Dial(ctx, p.Target.TLS)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	connect := *p.Connect
	connect.ClientID, connect.KeepAlive = "bprobe"+rand.Text()[:16], 60
	if _, err := conn.Write(connect.Append(nil)); err != nil {
		return err
	}
	in := mqtt.NewReader(conn, 256)
	h, packet, err := in.Next()
	if err != nil {
		return err
	}
	var connack mqtt.Connack
	switch {
	case h.Type != mqtt.CONNACK:
		return fmt.Errorf("the answer is a %v and not a CONNACK", h.Type)
	case connack.Decode(connect.Version, h, packet) != nil: // probably another version; the run will report it
	case connack.Reason == mqtt.ServerUnavailable || connack.Reason == mqtt.ServerBusy:
		return fmt.Errorf("the broker refused the login: %v", connack.Reason)
	case !connack.Reason.Failed():
		admitted(conn, in)
		_, _ = conn.Write(new(mqtt.Disconnect).Append(nil, connect.Version))
	}
	return nil
}
