package core_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

func twoPhase() core.ConsumerConfig {
	return core.ConsumerConfig{Name: "c", Filters: []string{"#"}, TwoPhase: true}
}

// send publishes a message to the topic "t".
func (r *reader) send(payload string, qos mqtt.QoS, packetID uint16, repeated bool) {
	r.d.Helper()
	r.d.must(r.Publish(&core.Message{Topic: "t", Payload: []byte(payload), QoS: qos}, packetID, repeated))
	r.d.must(r.Flush())
}

func TestAReleasedMessageIsNeverDeliveredAgain(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.resume(twoPhase())
		d.publish("t", 2, "released", "not released")
		d.publish("t", 1, "one phase")
		got := r.expect("released", "not released", "one phase")
		d.equal([]bool{got[0].TwoPhase, got[1].TwoPhase, got[2].TwoPhase}, []bool{true, true, false})
		if spare := r.SparePacketID(); spare == 0 || spare == got[0].PacketID || spare == r.SparePacketID() {
			d.Errorf("the spare packet id is %d", spare)
		}
		pubrel := fmt.Sprint("PUBREL ", got[0].PacketID)
		r.Release(got[0].PacketID)
		r.expectAcks(pubrel)
		d.crash()

		r = d.resume(twoPhase())
		r.expectAcks(pubrel)
		d.equal(r.expect("not released", "one phase")[0].PacketID, got[1].PacketID)
		r.ack(got[0])
		d.restart()
		r = d.resume(twoPhase())
		r.expect("not released", "one phase")
		r.expectNothing()
	})
}

func TestTheAgeOfABacklogLeavesOutReleasedMessages(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.open(d.consume(twoPhase()), 1)
		d.publish("t", 2, "released")
		time.Sleep(time.Minute)
		d.publish("t", 2, "waiting")
		time.Sleep(time.Minute)
		r.Release(r.expect("released")[0].PacketID)
		r.expectAcks("PUBREL 1")
		d.equal(int(d.status().OldestSeconds)/60, 1)
		d.restart()
		d.equal(int(d.status().OldestSeconds)/60, 1)
	})
}

func TestAConsumersQoS2MessageIsPublishedOnceThroughCrashes(t *testing.T) {
	onBoth(t, func(d *deployment) {
		witness := core.ConsumerConfig{Name: "witness", Filters: []string{"t"}}
		d.consume(witness)
		r := d.resume(twoPhase())
		r.send("once", 2, 7, false)
		r.send("once", 2, 7, false)
		r.send("forgotten", 2, 8, false)
		r.send("at another broker", 2, 9, false)
		r.expectAcks("PUBREC 7", "PUBREC 7", "PUBREC 8", "PUBREC 9")
		d.crash()

		r = d.resume(twoPhase())
		r.send("once", 2, 7, true)
		r.send("not a repetition", 2, 9, false)
		r.FreePacketID(7)
		d.must(r.Flush())
		r.expectAcks("PUBREC 7", "PUBREC 9", "PUBCOMP 7")
		d.crash()

		r = d.resume(twoPhase())
		r.send("7 is free", 2, 7, true)
		r.expectAcks("PUBREC 7")
		d.must(r.FreeAllPacketIDs(d.Context()))
		d.crash()

		r = d.resume(twoPhase())
		r.send("8 is free", 2, 8, true)
		r.expectAcks("PUBREC 8")
		w := d.resume(witness)
		w.expect("once", "forgotten", "at another broker", "not a repetition", "7 is free", "8 is free")
		w.expectNothing()
	})
}

func TestAConsumerNeverGetsItsOwnMessages(t *testing.T) {
	onBoth(t, func(d *deployment) {
		config := core.ConsumerConfig{Name: "c", Filters: []string{"t"}, StoreQoS0: true, Retained: true}
		c, client := d.consume(config), d.connect("client")
		client.Subscribe("t", 0)
		r := d.open(c, 10)
		r.send("0", 0, 0, false)
		d.must(r.Publish(&core.Message{Topic: "t", Payload: []byte("1"), QoS: 1, Retain: true}, 1, false))
		d.must(r.Flush())
		r.expectAcks("PUBACK 1")
		client.Receive(`t "0"`, `t "1"`)
		r.expectNothing()
		d.equal(d.status().Received, int64(2))
		c.Close()
		config.Filters = []string{"#"}
		d.resume(config).expectNothing()
	})
}

func TestTheRetainedMessagesComeAgainBehindTheBacklog(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r, p := d.open(d.consume(everything()), 1), d.connect("p")
		p.Retain("lamp", "on", 0)
		p.Publish("t", "queued", 1)
		r.ResendRetained()
		r.send("", 1, 1, false)
		r.expectAcks("PUBACK 1")
		d.crash()
		r = d.resume(everything())
		if again := r.expect("on", "queued", "on")[2]; !again.Retain || again.PacketID == 0 {
			d.Errorf("the retained message comes as %+v", again)
		}
		r.expectNothing()
	})
}

func TestAConsumerMayPublishMoreThanTheReceiveMaximum(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.resume(twoPhase())
		for id := range uint16(3) {
			r.send("", 2, id+1, false)
		}
		r.expectAcks("PUBREC 1", "PUBREC 2", "PUBREC 3")
	}, func(d *deployment) { d.limits.ReceiveMaximum = 1 })
}

func TestOnlyATemporaryRefusalEndsAConsumersSession(t *testing.T) {
	onBoth(t, func(d *deployment) {
		r := d.resume(core.ConsumerConfig{Name: "bridge"})
		wantError(d.T, r.Publish(&core.Message{Topic: "a/+"}, 0, false), "wildcard")
		wantError(d.T, r.Publish(&core.Message{Topic: "t", QoS: 1}, 0, false), "needs a packet id")
		wantError(d.T, r.Publish(&core.Message{Topic: "t", Payload: make([]byte, 1<<16)}, 0, false), "the limit is")
		tooDeep := strings.Repeat("/", 200)
		d.must(r.Publish(&core.Message{Topic: tooDeep}, 0, false))
		d.must(r.Publish(&core.Message{Topic: tooDeep, QoS: 1}, 1, false))
		r.send("", 1, 2, false)
		r.expectAcks("PUBACK 1 0x90", "PUBACK 2")

		d.consume(limited(true))
		d.publish("t", 1, padded(numbered(4)...)...)
		client := d.connect("client", mqtttest.Persistent)
		client.Subscribe("later", 1)
		d.settle()
		d.must(r.Publish(&core.Message{Topic: "t", QoS: 1}, 3, false))
		d.must(r.Publish(&core.Message{Topic: "later", QoS: 1}, 4, false))
		d.must(r.Flush())
		wantError(d.T, r.expectEnd(), "backlog is full")
		d.settle()
		client.ExpectNothing()
	}, func(d *deployment) { d.limits.MaxPacketSize = 1 << 16 })
}
