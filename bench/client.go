package bench

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
)

const (
	version = mqtt.V311
	// keepAlive makes the broker keep a timer, as real clients do, and outlasts any run.
	keepAlive    = 3600
	setupTimeout = 30 * time.Second
)

// client is one connection to the broker.
type client struct {
	net.Conn
	id     string
	reader *mqtt.Reader
}

// target is the broker, and how to log in to it.
type target struct {
	addr               dial.Address
	tls                *tls.Config
	username, password string
}

func (t *target) dial(ctx context.Context, id string, clean bool, bufferSize int) (*client, error) {
	ctx, cancel := context.WithTimeout(ctx, setupTimeout)
	defer cancel()
	conn, err := t.addr.Dial(ctx, t.tls)
	if err != nil {
		return nil, fmt.Errorf("connect to %v: %w", t.addr, err)
	}
	c := &client{conn, id, mqtt.NewReader(conn, bufferSize)}
	var connack mqtt.Connack
	connect := mqtt.Connect{Version: version, ClientID: id, CleanStart: clean, KeepAlive: keepAlive}
	if t.username != "" || t.password != "" { // 3.1.1 has no password without a user name
		connect.Username = []byte(t.username)
	}
	if t.password != "" {
		connect.Password = []byte(t.password)
	}
	if err = c.ask(connect.Append(nil), mqtt.CONNACK, connack.Decode); err == nil && connack.Reason.Failed() {
		err = fmt.Errorf("the broker refused it: %v", connack.Reason)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("connect %s: %w", id, err), conn.Close())
	}
	return c, nil
}

// ask sends a request and decodes the reply.
func (c *client) ask(request []byte, reply mqtt.Type, decode func(mqtt.Version, mqtt.Header, []byte) error) error {
	if err := c.SetDeadline(time.Now().Add(setupTimeout)); err != nil {
		return err
	}
	if _, err := c.Write(request); err != nil {
		return err
	}
	for {
		h, packet, err := c.reader.Next()
		if err != nil {
			return fmt.Errorf("no %v came: %w", reply, err)
		}
		if h.Type == reply && (reply != mqtt.PUBLISH || h.Flags&1 == 0) { // not one that somebody retained
			return errors.Join(decode(version, h, packet), c.SetDeadline(time.Time{}))
		}
	}
}

func (c *client) subscribe(filter string, qos mqtt.QoS) error {
	var suback mqtt.Suback
	subscribe := mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: filter, QoS: qos}}}
	err := c.ask(subscribe.Append(nil, version), mqtt.SUBACK, suback.Decode)
	if err == nil && suback.Reasons[0] != mqtt.Reason(qos) {
		err = fmt.Errorf("the broker answered %v", suback.Reasons[0])
	}
	if err != nil {
		return fmt.Errorf("subscribe to %s: %w", filter, err)
	}
	return nil
}

// hangUp ends the connection; the run is over, so errors no longer matter.
func (c *client) hangUp() {
	_ = c.SetDeadline(time.Now().Add(time.Second))
	_, _ = c.Write(new(mqtt.Disconnect).Append(nil, version))
	_ = c.Close()
}
