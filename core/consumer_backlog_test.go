package core_test

import (
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/mqtttest"
)

// A backlog with a limit of roomForThree holds three padded messages. One that refuses publishers is full with the fourth.
const roomForThree = 3500

func limited(refuse bool) core.ConsumerConfig {
	return core.ConsumerConfig{Name: "c", Filters: []string{"t"}, MaxBacklog: roomForThree, RefuseWhenFull: refuse}
}

func brokerLimit(bytes int64, refuse bool) func(*deployment) {
	return func(d *deployment) { d.limits.MaxBacklog, d.limits.RefuseWhenFull = bytes, refuse }
}

// expectRefusal checks that a QoS 1 message to the topic "t" is refused for lack of room.
func (d *deployment) expectRefusal() {
	d.Helper()
	d.settle()
	p := d.connect("refused")
	p.Send(p.Message("t", "refused", 1))
	p.Expect("PUBACK 1 0x97")
	p.Disconnect()
}

func TestAFullConsumerThatDropsHoldsUpNobody(t *testing.T) {
	onBoth(t, func(d *deployment) {
		d.consume(limited(false))
		d.restart() // the stored limit applies while the consumer is stopped
		other := d.resume(core.ConsumerConfig{Name: "other", Filters: []string{"t"}, MaxBacklog: 1 << 20})
		d.publish("t", 1, padded(numbered(9)...)...)
		other.expect(numbered(9)...)
		d.settle()
		r := d.resume(limited(false))
		r.expect("6", "7", "8")
		r.expectNothing()
	}, brokerLimit(1024, true))
}

func TestAFullConsumerThatRefusesLosesNothing(t *testing.T) {
	onBoth(t, func(d *deployment) {
		d.consume(limited(true))
		d.publish("t", 1, padded(numbered(4)...)...)
		d.expectRefusal()
		d.crash()
		d.expectRefusal()
		wantError(d.T, d.last().Publish(d.Context(), core.Message{Topic: "t", QoS: 1}), "backlog is full")

		// The backlogs of a client and of a group are over the broker's limit, and still refuse nobody.
		c := d.connect("client", mqtttest.Persistent)
		c.Subscribe("u", 1)
		c.Subscribe("$share/g/u", 1)
		c.Disconnect()
		d.publish("u", 1, padded(numbered(4)...)...)

		r := d.resume(limited(true))
		r.ack(r.expect(numbered(4)...)[0])
		d.settle()
		d.publish("t", 1, "room again")
		r.expect("room again")
	}, brokerLimit(1024, false))
}

func TestANewLimitAppliesToTheBacklogThatIsThere(t *testing.T) {
	onBoth(t, func(d *deployment) {
		d.consume(everything()).Close()
		d.equal(d.status().MaxBacklog, d.limits.MaxBacklog)
		d.publish("t", 1, padded(numbered(9)...)...)
		d.consume(limited(true)).Close()
		d.expectRefusal()
		c := d.consume(limited(false))
		d.settle()
		d.open(c, 10).expect("6", "7", "8")
		d.publish("t", 1, "accepted")
	})
}

func TestQoS0IsStoredIfItIsRetainedOrTheConsumerAsks(t *testing.T) {
	onBoth(t, func(d *deployment) {
		all := core.ConsumerConfig{Name: "all", Filters: []string{"#"}, StoreQoS0: true}
		d.consume(everything())
		d.consume(all)
		d.crash()
		p := d.connect("p")
		p.Send(p.Message("t", "1", 0), p.Message("t", "2", 0), p.Message("t", "3", 0)) // one read, which the broker may route as a batch
		p.Retain("t", "retained", 0)
		p.Retain("t", "", 0)
		p.ExpectNothing()
		d.crash()

		d.resume(everything()).expect("retained", "")
		c := d.consume(all)
		r := d.open(c, 10)
		for _, m := range r.expect("1", "2", "3", "retained", "") {
			if m.QoS != 0 || m.PacketID == 0 || m.Position == 0 || m.ID == 0 {
				d.Errorf("a stored QoS 0 message comes as %+v", m)
			}
			r.ack(m)
		}
		c.Close()
		all.StoreQoS0 = false
		c = d.consume(all)
		d.publish("t", 0, "not stored")
		d.open(c, 10).expectNothing()
	})
}

func TestQoS0IsNeitherStoredNorRefusedWhereThereIsNoRoom(t *testing.T) {
	for name, fill := range map[string]func(*deployment){
		"backlog": func(d *deployment) { d.publish("t", 0, padded("3")...) },
		"disk": func(d *deployment) {
			for _, n := range d.nodes {
				n.disk.full.Store(true)
			}
			d.settle() // the nodes notice it, and then tell each other
			d.settle()
		},
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, func(d *deployment) {
				config := limited(true)
				config.StoreQoS0 = true
				d.consume(config)
				d.publish("t", 0, padded(numbered(3)...)...)
				fill(d)
				d.expectRefusal()
				before, p := d.status().Backlog, d.connect("p")
				p.Subscribe("t", 0)
				p.Send(p.Message("t", "plain", 0))
				p.Receive(`t "plain"`)
				retained := p.Message("t", "retained", 0)
				retained.Retain = true
				p.Send(retained)
				p.Receive(`t "retained"`)
				d.equal(d.status().Backlog, before)
			})
		})
	}
}
