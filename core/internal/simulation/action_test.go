package simulation

import (
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// action is what a step does. Every action is valid in every state, though it may do nothing, so a plan stays valid
// when shrinking removes steps.
type action interface{ do(*run, *client) }

type connectOptions struct {
	version             mqtt.Version
	clean, smallPackets bool
	interval, window    int
	node                int
	will                *willOptions
}

type willOptions struct {
	content
	delay int
}

func (o connectOptions) do(r *run, c *client) {
	if c.last != nil && !c.last.latest.connected.confirmed() && !c.last.latest.connected.inDoubt {
		r.unstallAndWait() // two concurrent CONNECTs would have no defined order
	}
	r.write()
	r.connect(c, r.dial(o.node), o)
}

// forVersion returns the options without those that the protocol version cannot express.
func (o connectOptions) forVersion() connectOptions {
	if o.version == mqtt.V5 {
		return o
	}
	o.smallPackets, o.window, o.interval = false, never, never
	if o.clean {
		o.interval = 0
	}
	if o.will != nil {
		o.will = &willOptions{content: o.will.content}
	}
	return o
}

func (o connectOptions) packet(id string) *mqtt.Connect {
	p := mqtttest.NewConnect(id, mqtttest.Version(o.version), mqtttest.Expiry(wireInterval(o.interval)), mqtttest.With(mqtt.ReceiveMaximum, uint32(o.window)))
	p.CleanStart = o.clean
	if o.smallPackets {
		mqtttest.With(mqtt.MaximumPacketSize, smallPacketLimit)(p)
	}
	return p
}

// online wraps an action that needs a connection. It connects first if the client has none.
type online struct {
	connect connectOptions
	then    action
}

func (a online) do(r *run, c *client) {
	if c.link() == nil {
		a.connect.do(r, c)
	}
	a.then.do(r, c)
}

// dropConnection closes the client's connection without a DISCONNECT.
type dropConnection struct{}

func (dropConnection) do(r *run, c *client) {
	if l := c.link(); l != nil {
		r.write()
		r.note("%s is cut off", c.name)
		r.hangUp(l.wire)
		r.endLink(l, false, l.session.interval)
	}
}

type disconnect struct {
	withWill bool
	interval *int
}

func (a disconnect) do(r *run, c *client) {
	if l := c.link(); l != nil {
		r.disconnect(l, a.withWill, a.interval)
	}
}

type subscribe []mqtt.Subscription

func (a subscribe) do(r *run, c *client) { r.subscribe(c.link(), a) }

type unsubscribe string

func (a unsubscribe) do(r *run, c *client) { r.unsubscribe(c.link(), string(a)) }

// content describes a message, apart from its number.
type content struct {
	topic         string
	qos           mqtt.QoS
	retain, empty bool
	size          int // bytes of padding in the payload
	lifetime      int
}

// smallPacketLimit is the Maximum Packet Size of a link that has one. Every message is far below or far above it.
const smallPacketLimit = 500

func (c content) large() bool { return c.size > smallPacketLimit }

type publish []content

func (a publish) do(r *run, c *client) {
	for _, what := range a {
		r.publish(c.link(), what)
	}
}

type repeatPublish struct{}

func (repeatPublish) do(r *run, c *client) {
	if l := c.link(); l != nil {
		r.repeatAny(l)
	}
}

// withhold sets the types of acknowledgement that the client does not send at once.
type withhold []mqtt.Type

func (a withhold) do(_ *run, c *client) { c.withheld = a }

// acknowledge sends some of the withheld acknowledgements.
type acknowledge struct {
	count          int
	newest, refuse bool
}

func (a acknowledge) do(r *run, c *client) {
	for n, l := 0, c.link(); l != nil && n < a.count && len(l.pendingAcks) > 0; n++ {
		i := 0
		if a.newest {
			i = len(l.pendingAcks) - 1
		}
		r.acknowledge(l, i, a.refuse)
	}
}

type passTime int

func (a passTime) do(r *run, _ *client) {
	r.unstallAndWait()
	r.note("%d s pass", a)
	r.pass(int(a))
	r.seconds.Store(int64(r.now))
	for _, m := range r.machines() {
		m.clock.tick()
	}
}

type stall bool

func (a stall) do(r *run, _ *client) {
	// A cluster's disk is never stalled. A node's commits do not wait for its disk, and its fsync may block on a
	// mutex, which synctest does not count as idle.
	if r.clusterNodes == nil && r.disk.stalled() != bool(a) {
		r.note("the disk %s", map[stall]string{true: "stalls", false: "goes on"}[a])
		r.disk.stall(bool(a))
	}
}

// outage takes the broker down, either at once or when its trigger fires.
type outage struct {
	orderly  bool
	trigger  *trigger
	unsynced int
	seconds  int
	recovery []trigger
	survived bool // the other nodes of a cluster keep running for a while
}

func (a outage) do(r *run, _ *client) {
	r.write()
	r.next = a
	if a.trigger != nil {
		r.disk.arm(a.trigger)
	}
	if a.trigger == nil || a.orderly {
		r.restart(a.orderly)
	}
}
