package e2e

import (
	"fmt"
	"path/filepath"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestAClusterIsOneBroker(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--plugin", GoPlugin(t, goTenant, "tenant-process")+",token=secret")
	ann := User("ann", "secret")
	a, b, p := c.nodes[0].Connect("a", ann), c.nodes[1].Connect("b", ann, Persistent), c.nodes[2].Connect("p", ann)

	// Each SUBSCRIBE has a filter that is new to the publisher's node, which must know it by the time of the SUBACK.
	for i := range 30 {
		topic, qos := fmt.Sprint("ann/fresh/", i), mqtt.QoS(i%3)
		sub := []*Client{a, b}[i%2]
		sub.Subscribe(topic, 0)
		p.Publish(topic, "", qos)
		sub.Receive(topic + ` ""`)
	}

	a.SubscribeWith(mqtt.Subscription{Filter: "ann/json", QoS: 2}, Int(mqtt.SubscriptionID, 7))
	b.Subscribe("ann/json", 2)
	properties := Int(mqtt.PayloadFormat, 1).AddString(mqtt.ContentType, "text").AddString(mqtt.ResponseTopic, "ann/reply").
		AddString(mqtt.CorrelationData, "42").AddUser("k", "1").AddUser("k", "2").AddInt(mqtt.MessageExpiry, 1000)
	for qos, head := range []string{"", " qos=1 id=*", " qos=2 id=*"} {
		p.Publish("ann/raw", "A", mqtt.QoS(qos), properties)
		want := fmt.Sprintf("ann/json %q%s format=1 type=text response=ann/reply correlation=42 user:k=1 user:k=2 expiry=*", `{"hex":"41"}`, head)
		a.Receive(want + " sub=7")
		b.Receive(want)
	}
	for i, want := range []int64{0, 0, 3} {
		if n := c.nodes[i].Metric(`weir_plugin_calls_total{hook="transform",plugin="tenant-process"}`); n != want {
			t.Errorf("%s has transformed %d messages, want %d", nodeName(i), n, want)
		}
	}

	// A takeover, in the middle of a QoS 2 exchange in each direction.
	b.Send(b.Message("ann/json", "once", 2))
	a.Receive(`ann/json "once" qos=2 id=* sub=7`)
	got := map[mqtt.Type]uint16{}
	for range 2 {
		packet := b.Next()
		got[packet.Type] = packet.ID
	}
	b.Ack(mqtt.PUBREC, got[mqtt.PUBLISH])
	b.Expect("PUBREL *")
	moved := c.nodes[2].SendConnect("b", ann, Persistent)
	b.ExpectEnd("DISCONNECT 0x8E")
	moved.Expect("CONNACK 0x00 present", fmt.Sprint("PUBREL ", got[mqtt.PUBLISH]))
	moved.Ack(mqtt.PUBCOMP, got[mqtt.PUBLISH])
	again := moved.Message("ann/json", "once", 2)
	again.ID, again.Dup = got[mqtt.PUBREC], true
	moved.Complete(again)
	p.Publish("ann/json", "next", 1)
	a.Receive(`ann/json "next" qos=1 id=* sub=7`)
	moved.Receive(`ann/json "next" qos=1 id=*`)

	// A backup of any node has every session, and can be restored as a single broker.
	c.nodes[0].RunCommand("kick", "b").Expect(0)
	moved.ExpectEnd("DISCONNECT 0x98")
	a.Retain("ann/json", "kept", 1)
	file, data := filepath.Join(t.TempDir(), "b.tar"), filepath.Join(t.TempDir(), "single")
	c.nodes[0].RunCommand("backup", file).Expect(0)
	Run(t, Command(t, "restore", file, "--data", data)).Expect(0)
	restored := ServeFrom(t, data).SendConnect("b", ann, Persistent)
	restored.Expect("CONNACK 0x00 present")
	restored.Receive(`ann/json "kept" qos=1 id=*`)
}
