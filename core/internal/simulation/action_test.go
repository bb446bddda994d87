package simulation

import (
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// action is what a step does. Each can be done in any state, if only by doing nothing, so a plan
// stays valid when steps are taken out.
type action interface{ do(*run, *client) }

type connectOptions struct {
	version          mqtt.Version
	clean, narrow    bool
	interval, window int
	node             int
	will             *willOptions
}

type willOptions struct {
	content
	delay int
}

func (o connectOptions) do(r *run, c *client) {
	if c.last != nil && !c.last.latest.connected.confirmed() && !c.last.latest.connected.doubtful {
		r.settle() // two CONNECTs under way would have no order
	}
	r.write()
	r.connect(c, r.dial(o.node), o)
}

// within leaves out what the version cannot say.
func (o connectOptions) within() connectOptions {
	if o.version == mqtt.V5 {
		return o
	}
	if o.narrow, o.window, o.interval = false, never, never; o.clean {
		o.interval = 0
	}
	if o.will != nil {
		o.will = &willOptions{content: o.will.content}
	}
	return o
}

func (o connectOptions) packet(id string) *mqtt.Connect {
	p := mqtttest.NewConnect(id, mqtttest.Version(o.version), mqtttest.Expiry(wireInterval(o.interval)), mqtttest.With(mqtt.ReceiveMaximum, uint32(o.window)))
	if p.CleanStart = o.clean; o.narrow {
		mqtttest.With(mqtt.MaximumPacketSize, narrowLimit)(p)
	}
	return p
}

// online is an action that needs a connection. It makes one first, if there is none.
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

type cut struct{}

func (cut) do(r *run, c *client) {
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

// content is a message apart from its number.
type content struct {
	topic         string
	qos           mqtt.QoS
	retain, empty bool
	size          int // of the padding
	lifetime      int
}

// narrowLimit is the Maximum Packet Size of a narrow link. No message is near it.
const narrowLimit = 500

func (c content) large() bool { return c.size > narrowLimit }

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

// withhold sets which acknowledgements the client keeps back.
type withhold []mqtt.Type

func (a withhold) do(_ *run, c *client) { c.withheld = a }

// acknowledge sends some of those that were kept back.
type acknowledge struct {
	count          int
	newest, refuse bool
}

func (a acknowledge) do(r *run, c *client) {
	for n, l := 0, c.link(); l != nil && n < a.count && len(l.duties) > 0; n++ {
		i := 0
		if a.newest {
			i = len(l.duties) - 1
		}
		r.acknowledge(l, i, a.refuse)
	}
}

type passTime int

func (a passTime) do(r *run, _ *client) {
	r.settle()
	r.note("%d s pass", a)
	r.pass(int(a))
	r.seconds.Store(int64(r.now))
	for _, m := range r.machines() {
		m.clock.tick()
	}
}

type stall bool

func (a stall) do(r *run, _ *client) {
	// A node's commits do not wait for its disk, and its own fsync may wait for a mutex, which a bubble takes for work.
	if r.site == nil && r.disk.stalled() != bool(a) {
		r.note("the disk %s", map[stall]string{true: "stalls", false: "goes on"}[a])
		r.disk.stall(bool(a))
	}
}

// outage takes the broker down: at once, or when its fuse blows.
type outage struct {
	orderly  bool
	fuse     *fuse
	unsynced int
	seconds  int
	recovery []fuse
	survived bool // by the other nodes of a cluster, for a while
}

func (a outage) do(r *run, _ *client) {
	r.write()
	r.next = a
	if a.fuse != nil {
		r.disk.light(a.fuse)
	}
	if a.fuse == nil || a.orderly {
		r.restart(a.orderly)
	}
}
