package simulation

import (
	"math/rand/v2"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

const (
	clientCount  = 5
	longestDelay = 20
	// page is how many bytes of a backlog the broker reads at a time.
	page = 128 << 10
	// memtableFiller is the size of a message that makes Pebble flush.
	memtableFiller = 9 << 20
	largeBacklog   = 1 << 30
)

// plan is the input of a history: the broker's limits and the steps to play.
type plan struct {
	seed uint64
	limits
	creation []trigger
	steps    []step
	consumer *consumerOptions // nil if the history has none
	skipSync func(path string) bool
}

type limits struct {
	loops, maxInflight, receiveMaximum int
	maxBacklog                         int64
	journal                            int64 // the cluster's journal size; 0 for a single broker
	logSizes                           store.LogSizes
}

func (l limits) clustered() bool { return l.journal > 0 }

// scenario selects the kinds of failure and deployment that the plans of one test use.
type scenario struct{ powerLoss, cluster bool }

// refusing reports whether backlogs are small enough to fill up, in which case the broker refuses publishers.
func (l limits) refusing() bool { return l.maxBacklog < largeBacklog }

type step struct {
	client int
	action action
	pace   pace
}

// pace says what happens between a step and the next step.
type pace uint8

const (
	sequential pace = iota // wait until the broker is idle
	racing                 // write the packets but do not wait, so the two steps race
	pipelined              // do not even write, so both steps' packets go in one write
)

// planner generates a random plan. Each plan has its own probabilities, and leaves some features out altogether,
// because an even mix seldom reaches the deeper states of any one feature.
type planner struct {
	*rand.Rand
	scenario
	versions []mqtt.Version
	client   int  // the client whose step is being generated
	roles    bool // every second client has only clean sessions
	// These are probabilities, in percent.
	racing, shared, retained, large, smallPackets, wills, clean, expiring, asPublished int
}

func pick[T any](p *planner, among ...T) T { return among[p.IntN(len(among))] }

func (p *planner) chance(percent int) bool { return p.IntN(100) < percent }

func newPlan(seed uint64, about scenario) plan {
	p := &planner{
		Rand: rand.New(rand.NewPCG(seed, 0)), scenario: about,
		versions: []mqtt.Version{mqtt.V31, mqtt.V311, mqtt.V5, mqtt.V5, mqtt.V5},
	}
	p.racing, p.shared, p.retained = pick(p, 0, 0, 20, 50, 85), pick(p, 0, 30, 60, 100), pick(p, 0, 20, 60)
	p.large, p.smallPackets, p.wills = pick(p, 0, 0, 10, 50), pick(p, 0, 0, 20), pick(p, 0, 30, 80)
	p.clean, p.expiring = pick(p, 0, 10, 40), pick(p, 0, 10, 50)
	p.asPublished, p.roles = pick(p, 0, 30), p.chance(30)
	result := plan{seed: seed, limits: limits{pick(p, 1, 2, 3), pick(p, 1, 2, 3, 8, 1024), pick(p, 3, 16, 1024), largeBacklog, 0, store.LogSizes{}}}
	if seed%3 != 0 { // with these sizes, most histories have checkpoints, and payloads that stay in the commit log
		sizes := rand.New(rand.NewPCG(seed, 2))
		result.logSizes = store.LogSizes{
			Segment: 256 << sizes.IntN(10), QuietSegment: 64, Recent: 512 << sizes.IntN(12), Step: 64 << sizes.IntN(6), Payload: 1 << sizes.IntN(4),
		}
	}
	if p.cluster {
		result.journal = pick[int64](p, 1, 1<<30)
	}
	if p.chance(15) { // only an MQTT 5 client can be told of a refusal
		result.maxBacklog, p.versions = pick[int64](p, 500, 100<<10), []mqtt.Version{mqtt.V5}
	}
	if p.powerLoss {
		result.creation = p.triggers(45)
	}
	kinds, clients := p.kinds(), 2+p.IntN(clientCount-1)
	for p.client = range clients {
		if p.chance(70) {
			result.steps = append(result.steps, step{client: p.client, action: p.subscribe()})
		}
		if p.chance(40) {
			result.steps = append(result.steps, step{client: p.client, action: p.withhold()})
		}
	}
	for range 40 + p.IntN(120) {
		p.client = p.IntN(clients)
		s := step{client: p.client, action: pick(p, kinds...)()}
		if p.chance(p.racing) {
			s.pace = pick(p, racing, racing, pipelined)
		}
		result.steps = append(result.steps, s)
	}
	if p.powerLoss && p.chance(8) {
		filler := online{p.connect(), publish{{topic: "$filler", qos: 1, retain: true, size: memtableFiller, lifetime: never}}}
		cutPower := outage{trigger: &trigger{pick(p, flushing, compacting), p.IntN(12), p.unsynced()}}
		result.steps = slices.Insert(result.steps, p.IntN(len(result.steps)), step{action: cutPower}, step{action: filler, pace: racing})
	}
	result.addConsumer()
	return result
}

// kinds returns the generators of actions. Each is repeated in proportion to its probability.
func (p *planner) kinds() (kinds []func() action) {
	add := func(weight int, kind func() action) {
		for range weight {
			kinds = append(kinds, kind)
		}
	}
	add(pick(p, 20, 40), func() action { return online{p.connect(), p.publish()} })
	add(pick(p, 4, 12), p.subscribe)
	add(pick(p, 0, 2, 6), func() action { return online{p.connect(), unsubscribe(p.filter())} })
	add(pick(p, 4, 12), func() action { return p.connect() })
	add(pick(p, 2, 10), func() action { return dropConnection{} })
	add(pick(p, 0, 4), func() action { return disconnect{p.chance(30), pick(p, nil, nil, nil, new(0), new(3), new(never))} })
	add(pick(p, 0, 6, 12), func() action { return p.withhold() })
	add(pick(p, 2, 10), func() action { return acknowledge{1 + p.IntN(3), p.chance(20), p.chance(10)} })
	add(pick(p, 0, 3), func() action { return repeatPublish{} })
	add(pick(p, 0, 3, 8), func() action { return passTime(pick(p, 1, 1, 2, 3, 10)) })
	add(pick(p, 0, 0, 8), func() action { return stall(p.chance(50)) })
	if p.powerLoss {
		add(pick(p, 4, 8), func() action { return p.powerCut() })
	} else {
		add(pick(p, 0, 1, 4), func() action { return p.outage() })
	}
	if p.cluster {
		add(pick(p, 0, 4), func() action { return lag(p.IntN(nodeCount)) })
		add(pick(p, 0, 1, 4), func() action {
			return nodeFailure{p.IntN(nodeCount), pick(p, powerCut, lostDisk, partition), p.unsynced()}
		})
	}
	return kinds
}

func (p *planner) connect() connectOptions {
	o := connectOptions{
		version: pick(p, p.versions...), clean: p.chance(p.clean), smallPackets: p.chance(p.smallPackets), interval: never, window: pick(p, 1, 1, 2, 3, 10, 1000),
	}
	switch {
	case p.roles && p.client%2 == 1:
		o.clean, o.interval = true, 0
	case p.chance(p.clean):
		o.interval = 0
	case p.chance(p.expiring):
		o.interval = pick(p, 1, 3, 10)
	}
	if p.chance(p.wills) {
		o.will = &willOptions{
			content{topic: p.topic(), qos: p.qos(), retain: p.chance(p.retained), lifetime: never},
			pick(p, 0, 0, 2, 5, longestDelay),
		}
	}
	if p.cluster {
		o.node = p.IntN(nodeCount)
	}
	return o
}

func (p *planner) qos() mqtt.QoS { return pick[mqtt.QoS](p, 0, 1, 1, 2, 2) }

func (p *planner) topic() string {
	if p.chance(p.shared) {
		return pick(p, "$jobs/1", "$jobs/1", "$jobs/2", "$tasks/1")
	}
	return pick(p, "a", "a/1", "a/2", "b/1", "b/2")
}

// filter picks a topic filter. A client never gets two filters that match the same topic of a group, because an MQTT
// 3.x client could not tell which of them a message came through.
func (p *planner) filter() string {
	switch {
	case !p.chance(p.shared):
		return pick(p, "#", "a/#", "+/1", "a/+", "a/1", "b/2")
	case p.client == clientCount-1:
		return pick(p, "$jobs/#", "$share/other/$tasks/+")
	}
	return pick(p, "$share/g/$jobs/+", "$share/g/$jobs/+", "$share/g/$tasks/#")
}

func (p *planner) subscribe() action {
	var a subscribe
	for range pick(p, 1, 1, 1, 2) {
		s := mqtt.Subscription{
			Filter: p.filter(), QoS: p.qos(), RetainAsPublished: p.chance(p.asPublished),
			RetainHandling: pick[mqtt.RetainHandling](p, 0, 0, 0, 1, 2),
		}
		s.NoLocal = s.Filter[0] != '$' && p.chance(15)
		if len(a) == 0 || a[0].Filter != s.Filter {
			a = append(a, s)
		}
	}
	return online{p.connect(), a}
}

func (p *planner) publish() (a publish) {
	for range pick(p, 1, 1, 1, 2, 3, 6) {
		c := content{topic: p.topic(), qos: p.qos(), retain: p.chance(p.retained), lifetime: never}
		switch {
		case len(a) > 0 && p.chance(50): // identical consecutive messages exercise the broker's batched fan-out
			c = a[len(a)-1]
		case c.retain && c.topic[0] != '$' && p.chance(10):
			c.empty = true
		case p.chance(p.large):
			c.size = pick(p, 1500, 1500, 20<<10, 50<<10)
		case p.chance(p.expiring):
			c.lifetime = pick(p, 1, 2, 5, 30)
		}
		a = append(a, c)
	}
	return a
}

func (p *planner) withhold() (a withhold) {
	odds := pick(p, 0, 50, 100)
	for _, t := range []mqtt.Type{mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBREL, mqtt.PUBCOMP} {
		if p.chance(odds) {
			a = append(a, t)
		}
	}
	return a
}

// outage generates a clean restart, a kill, or a power cut between two steps.
func (p *planner) outage() outage {
	return outage{
		orderly: p.chance(40), unsynced: pick(p, 0, 100), seconds: pick(p, 0, 0, 1, 4),
		survived: p.cluster && p.chance(60),
	}
}

func (p *planner) unsynced() int { return pick(p, 0, 0, p.IntN(101), p.IntN(101), 100) }

func (p *planner) powerCut() outage {
	a := outage{
		orderly: p.chance(10), unsynced: p.unsynced(), seconds: pick(p, 0, 0, 1, 4), recovery: p.triggers(40),
		survived: p.cluster && p.chance(60),
	}
	if p.chance(80) {
		a.trigger = &trigger{changes: p.IntN(pick(p, 4, 16)), unsynced: a.unsynced}
	}
	return a
}

// triggers generates the power cuts for one start of the broker. changes is roughly how many changes to the file
// system a start makes.
func (p *planner) triggers(changes int) (triggers []trigger) {
	for p.chance(35) {
		f := trigger{
			after: pick[vfs.DiskWriteCategory](p, "", "", "", flushing, compacting), changes: p.IntN(changes),
			unsynced: p.unsynced(),
		}
		if f.after != "" {
			f.changes = p.IntN(8)
		}
		triggers = append(triggers, f)
	}
	return triggers
}
