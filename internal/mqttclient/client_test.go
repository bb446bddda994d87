package mqttclient

import (
	"context"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
	"github.com/weirmq/weir/internal/mqtttest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scripted runs a client against a broker that the test plays. accept accepts the next connection and reads its CONNECT.
// result waits for the client to finish.
func scripted(t *testing.T, use func(context.Context, *Client) error) (accept func(mqtt.Version) *mqtttest.Client, result func() error) {
	ln, err := net.Listen("unix", filepath.Join(t.TempDir(), "s"))
	must(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	address, err := dial.ParseAddress("unix://"+ln.Addr().String(), false)
	must(t, err)
	done := make(chan error, 1)
	go func() {
		c, err := Dialer{Address: address}.Dial(t.Context(), mqtt.Connect{ClientID: "c", KeepAlive: 600})
		if err == nil {
			err = use(t.Context(), c)
			c.Close()
		}
		done <- err
		_ = ln.Close()
	}()
	return func(want mqtt.Version) *mqtttest.Client {
		conn, err := ln.Accept()
		must(t, err)
		h, data, err := mqtt.NewReader(conn, 64).Next()
		must(t, err)
		if got, _ := mqtt.ConnectVersion(data[h.Len:]); got != want {
			t.Fatalf("it speaks MQTT %v, want %v", got, want)
		}
		return mqtttest.Wrap(t, conn, want)
	}, func() error { return <-done }
}

var pong = mqtttest.Raw(mqtt.AppendPing(nil, mqtt.PINGRESP))

func publishOne(message mqtt.Publish) func(context.Context, *Client) error {
	return func(ctx context.Context, c *Client) error {
		payloads := make(chan []byte, 1)
		payloads <- []byte("x")
		close(payloads)
		message.Topic = []byte("a")
		return c.Publish(ctx, message, payloads)
	}
}

func TestFallsBackTo311(t *testing.T) {
	accept, result := scripted(t, publishOne(mqtt.Publish{}))
	accept(mqtt.V5).Send(mqtttest.Raw((&mqtt.Connack{Reason: mqtt.UnsupportedProtocolVersion}).Append(nil, mqtt.V311)))
	broker := accept(mqtt.V311)
	broker.Send(&mqtt.Connack{})
	broker.Expect(`PUBLISH a "x"`, "PINGREQ")
	broker.Send(pong)
	broker.Expect("DISCONNECT 0x00")
	broker.Cut()
	must(t, result())
}

func TestObeysTheLimitsInTheConnack(t *testing.T) {
	for want, limit := range map[string]mqtt.PropertyID{"no QoS above 0": mqtt.MaximumQoS, "no retained": mqtt.RetainAvailable} {
		accept, result := scripted(t, publishOne(mqtt.Publish{QoS: 1, Retain: true}))
		broker := accept(mqtt.V5)
		broker.Send(&mqtt.Connack{Properties: mqtttest.Int(limit, 0)})
		broker.Expect("PINGREQ")
		broker.Send(pong)
		broker.Cut()
		if err := result(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPingsWhileTheCallerIsBusy(t *testing.T) {
	pinged, delivered := make(chan struct{}), 0
	accept, result := scripted(t, func(ctx context.Context, c *Client) error {
		return c.Subscribe(ctx, []mqtt.Subscription{{Filter: "a", QoS: 2}}, func(*mqtt.Publish) (bool, error) {
			<-pinged
			delivered++
			return true, nil
		})
	})
	broker := accept(mqtt.V5)
	message := broker.Message("a", "x", 2)
	broker.Send(&mqtt.Connack{Properties: mqtttest.Int(mqtt.ServerKeepAlive, 1)}, message)
	for broker.Next().Type != mqtt.PINGREQ {
		continue
	}
	close(pinged)
	broker.Send(message, &mqtt.Disconnect{Reason: mqtt.ServerBusy, Properties: mqtt.Properties{}.AddString(mqtt.ReasonString, "\x1b[2J")})
	for broker.Next().Type != mqtt.DISCONNECT {
		continue
	}
	broker.Cut()
	if err := result(); err == nil || !strings.HasSuffix(err.Error(), `0x89 server busy ("\x1b[2J")`) || delivered != 1 {
		t.Errorf("got %v, after %d deliveries of one QoS 2 message", err, delivered)
	}
}
