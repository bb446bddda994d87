package e2e

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/paho"
	paho3 "github.com/eclipse/paho.mqtt.golang"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

// pahoClient is a Paho client of either library, with a persistent session.
type pahoClient struct {
	t       testing.TB
	inbox   chan string
	present bool

	subscribe  func(filter string, qos byte)
	publish    func(topic, payload string, qos byte)
	disconnect func()
}

func (d *pahoClient) expect(messages ...string) {
	d.t.Helper()
	for _, want := range messages {
		if got := await(d.t, d.inbox); got != want {
			d.t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func await[T any](t testing.TB, from <-chan T) T {
	t.Helper()
	select {
	case v := <-from:
		return v
	case <-time.After(mqtttest.Patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

// connectPaho connects with MQTT 3.1 (level 3), 3.1.1 (4) or 5.
func connectPaho(s *Server, id string, level uint) *pahoClient {
	d := &pahoClient{t: s.T, inbox: make(chan string, 100)}
	if level == 5 {
		d.use5(s.Addr, id)
	} else {
		d.use3(s.Addr, id, level)
	}
	s.T.Cleanup(d.disconnect)
	return d
}

func (d *pahoClient) use3(addr, id string, level uint) {
	wait := func(token paho3.Token) paho3.Token {
		await(d.t, token.Done())
		Must(d.t, token.Error())
		return token
	}
	c := paho3.NewClient(paho3.NewClientOptions().AddBroker("tcp://" + addr).SetClientID(id).SetProtocolVersion(level).
		SetCleanSession(false).SetAutoReconnect(false).
		SetDefaultPublishHandler(func(_ paho3.Client, m paho3.Message) { d.inbox <- m.Topic() + " " + string(m.Payload()) }))
	connected, _ := wait(c.Connect()).(*paho3.ConnectToken)
	d.present = connected.SessionPresent()
	d.subscribe = func(filter string, qos byte) { wait(c.Subscribe(filter, qos, nil)) }
	d.publish = func(topic, payload string, qos byte) { wait(c.Publish(topic, qos, false, payload)) }
	d.disconnect = func() { c.Disconnect(1000) }
}

func connect5(t testing.TB, addr string, connect *paho.Connect, received func(*paho.Publish)) (*paho.Client, *paho.Connack) {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	c := paho.NewClient(paho.ClientConfig{Conn: conn, OnPublishReceived: []func(paho.PublishReceived) (bool, error){
		func(r paho.PublishReceived) (bool, error) {
			received(r.Packet)
			return true, nil
		},
	}})
	connack, err := c.Connect(t.Context(), connect)
	Must(t, err)
	return c, connack
}

func (d *pahoClient) use5(addr, id string) {
	connect := &paho.Connect{ClientID: id, KeepAlive: 60, Properties: &paho.ConnectProperties{SessionExpiryInterval: new(uint32(3600))}}
	c, connack := connect5(d.t, addr, connect, func(p *paho.Publish) { d.inbox <- p.Topic + " " + string(p.Payload) })
	d.present = connack.SessionPresent
	d.subscribe = func(filter string, qos byte) {
		_, err := c.Subscribe(d.t.Context(), &paho.Subscribe{Subscriptions: []paho.SubscribeOptions{{Topic: filter, QoS: qos}}})
		Must(d.t, err)
	}
	d.publish = func(topic, payload string, qos byte) {
		_, err := c.Publish(d.t.Context(), &paho.Publish{Topic: topic, Payload: []byte(payload), QoS: qos})
		Must(d.t, err)
	}
	d.disconnect = func() { _ = c.Disconnect(&paho.Disconnect{}) }
}

func TestPahoClientsOfEveryVersionTalkToEachOther(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t)
		var devices []*pahoClient
		for level := uint(3); level <= 5; level++ {
			d := connectPaho(s, fmt.Sprint("level", level), level)
			d.subscribe("t/#", 2)
			devices = append(devices, d)
		}
		for i, from := range devices {
			for qos := range byte(3) {
				from.publish(fmt.Sprint("t/", i), fmt.Sprint(qos), qos)
				for _, to := range devices {
					to.expect(fmt.Sprintf("t/%d %d", i, qos))
				}
			}
		}
	})
}

func TestPahoRequestAndResponse(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t, "--max-keepalive", "60s")
		join := func(filter string) (*paho.Client, chan *paho.Publish) {
			inbox := make(chan *paho.Publish, 1)
			c, connack := connect5(t, s.Addr, &paho.Connect{CleanStart: true, KeepAlive: 120}, func(p *paho.Publish) { inbox <- p })
			if p := connack.Properties; p.AssignedClientID == "" || *p.ServerKeepAlive != 60 {
				t.Errorf("%+v", p)
			}
			_, err := c.Subscribe(t.Context(), &paho.Subscribe{Subscriptions: []paho.SubscribeOptions{{Topic: filter, QoS: 1}}})
			Must(t, err)
			return c, inbox
		}
		worker, requests := join("$share/workers/rpc")
		caller, replies := join("replies/1")
		_, err := caller.Publish(t.Context(), &paho.Publish{Topic: "rpc", QoS: 1, Properties: &paho.PublishProperties{
			ResponseTopic: "replies/1", CorrelationData: []byte{0, 42}, User: paho.UserProperties{{Key: "k", Value: "v"}},
		}})
		Must(t, err)
		request := await(t, requests).Properties
		_, err = worker.Publish(t.Context(), &paho.Publish{Topic: request.ResponseTopic, QoS: 1, Properties: request})
		Must(t, err)
		if reply := await(t, replies).Properties; string(reply.CorrelationData) != "\x00\x2a" || reply.User.Get("k") != "v" {
			t.Errorf("%+v", reply)
		}
	})
}

// Each device of a user has a persistent session. Conversations use QoS 1 and 2. The subscriptions to room/lobby have QoS
// 0, so only connected devices get its messages.
func TestChatReachesOfflineDevicesAfterARestart(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		for name, end := range map[string]func(*Server){"SIGTERM": (*Server).Stop, "SIGKILL": (*Server).Kill} {
			t.Run(name, func(t *testing.T) {
				s := Serve(t)
				devices := map[string]uint{"b-phone": 4, "b-laptop": 5}
				join := func(id, user string, level uint) *pahoClient {
					d := connectPaho(s, id, level)
					d.subscribe("user/"+user+"/#", 2)
					d.subscribe("group/team", 1)
					d.subscribe("room/lobby", 0)
					return d
				}
				for id, level := range devices {
					join(id, "b", level).disconnect()
				}
				join("c-phone", "c", 5).disconnect()
				a := join("a-phone", "a", 5)
				a.publish("room/lobby", "anyone here?", 1)
				a.expect("room/lobby anyone here?")
				a.publish("user/b/from/a", "hello", 2)
				a.publish("group/team", "stand-up at ten", 1)
				a.disconnect()
				end(s)

				s.Start()
				connectPaho(s, "a-phone", 5).publish("group/team", "that is all", 1)
				for id, level := range devices {
					d := connectPaho(s, id, level)
					d.expect("user/b/from/a hello", "group/team stand-up at ten", "group/team that is all")
					if !d.present {
						t.Errorf("%s had no session", id)
					}
				}
				connectPaho(s, "c-phone", 5).expect("group/team stand-up at ten", "group/team that is all")
			})
		}
	})
}
