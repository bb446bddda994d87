package simulation

import (
	"math/rand/v2"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/mqtt"
)

const (
	clientCount  = 5
	longestDelay = 20
	// page is how much of a backlog the broker reads at a time.
	page = 128 << 10
	// memtableFiller is the size of a message that makes Pebble flush.
	memtableFiller = 9 << 20
	roomyBacklog   = 1 << 30
)

// plan is a history before it is played.
type plan struct {
	seed uint64
	limits
	creation []fuse
	steps    []step
	skipSync func(path string) bool
}

type limits struct {
	loops, maxInflight, receiveMaximum int
	maxBacklog                         int64
	journal                            int64 // what a cluster keeps of its log; 0 for a single broker
}

func (l limits) clustered() bool { return l.journal > 0 }

// theme is what the plans of one test are about.
type theme struct{ powerLoss, cluster bool }

// refusing reports whether backlogs can fill up, and publishers are then refused.
func (l limits) refusing() bool { return l.maxBacklog < roomyBacklog }

type step struct {
	client int
	action action
	pace   pace
}

// pace is what comes between a step and the next.
type pace uint8

const (
	patient   pace = iota // the broker does all that it can
	hasty                 // nothing, so the two race
	pipelined             // not even a write
)

// planner draws a plan. Each plan has its own odds, and lacks some features altogether, since an
// even mix seldom gets deep into any one state.
type planner struct {
	*rand.Rand
	theme
	versions []mqtt.Version
	client   int  // whose step is being drawn
	roles    bool // every second client has only clean sessions
	// These are percentages.
	haste, shared, retained, large, narrow, wills, clean, expiring, asPublished int
}

func pick[T any](p *planner, among ...T) T { return among[p.IntN(len(among))] }

func (p *planner) chance(percent int) bool { return p.IntN(100) < percent }

func newPlan(seed uint64, about theme) plan {
	p := &planner{Rand: rand.New(rand.NewPCG(seed, 0)), theme: about, versions: []mqtt.Version{mqtt.V31, mqtt.V311, mqtt.V5, mqtt.V5, mqtt.V5}}
	p.haste, p.shared, p.retained = pick(p, 0, 0, 20, 50, 85), pick(p, 0, 30, 60, 100), pick(p, 0, 20, 60)
	p.large, p.narrow, p.wills = pick(p, 0, 0, 10, 50), pick(p, 0, 0, 20), pick(p, 0, 30, 80)
	p.clean, p.expiring = pick(p, 0, 10, 40), pick(p, 0, 10, 50)
	p.asPublished, p.roles = pick(p, 0, 30), p.chance(30)
	result := plan{seed: seed, limits: limits{pick(p, 1, 2, 3), pick(p, 1, 2, 3, 8, 1024), pick(p, 3, 16, 1024), roomyBacklog, 0}}
	if p.cluster {
		result.journal = pick[int64](p, 1, 1<<30)
	}
	if p.chance(15) { // only MQTT 5 can be told of a refusal
		result.maxBacklog, p.versions = pick[int64](p, 500, 100<<10), []mqtt.Version{mqtt.V5}
	}
	if p.powerLoss {
		result.creation = p.fuses(45)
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
		if p.chance(p.haste) {
			s.pace = pick(p, hasty, hasty, pipelined)
		}
		result.steps = append(result.steps, s)
	}
	if p.powerLoss && p.chance(8) {
		filler := online{p.connect(), publish{{topic: "$filler", qos: 1, retain: true, size: memtableFiller, lifetime: never}}}
		fuse := outage{fuse: &fuse{pick(p, flushing, compacting), p.IntN(12), p.unsynced()}}
		result.steps = slices.Insert(result.steps, p.IntN(len(result.steps)), step{action: fuse}, step{action: filler, pace: hasty})
	}
	return result
}

// kinds returns the makers of actions, each as often as it is likely.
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
	add(pick(p, 2, 10), func() action { return cut{} })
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
		version: pick(p, p.versions...), clean: p.chance(p.clean), narrow: p.chance(p.narrow), interval: never, window: pick(p, 1, 1, 2, 3, 10, 1000),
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
		o.will = &willOptions{content{topic: p.topic(), qos: p.qos(), retain: p.chance(p.retained), lifetime: never}, pick(p, 0, 0, 2, 5, longestDelay)}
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

// filter gives each client one way at most to a topic of a group, as 3.x could not tell two apart.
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
		s := mqtt.Subscription{Filter: p.filter(), QoS: p.qos(), RetainAsPublished: p.chance(p.asPublished), RetainHandling: pick[mqtt.RetainHandling](p, 0, 0, 0, 1, 2)}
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
		case len(a) > 0 && p.chance(50): // the broker takes a short way with a run of the like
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

// outage is a clean restart, a kill, or a power cut between two steps.
func (p *planner) outage() outage {
	return outage{orderly: p.chance(40), unsynced: pick(p, 0, 100), seconds: pick(p, 0, 0, 1, 4), survived: p.cluster && p.chance(60)}
}

func (p *planner) unsynced() int { return pick(p, 0, 0, p.IntN(101), p.IntN(101), 100) }

func (p *planner) powerCut() outage {
	a := outage{orderly: p.chance(10), unsynced: p.unsynced(), seconds: pick(p, 0, 0, 1, 4), recovery: p.fuses(40), survived: p.cluster && p.chance(60)}
	if p.chance(80) {
		a.fuse = &fuse{changes: p.IntN(pick(p, 4, 16)), unsynced: a.unsynced}
	}
	return a
}

// fuses returns the power cuts of a start, which makes about so many changes.
func (p *planner) fuses(changes int) (fuses []fuse) {
	for p.chance(35) {
		f := fuse{after: pick[vfs.DiskWriteCategory](p, "", "", "", flushing, compacting), changes: p.IntN(changes), unsynced: p.unsynced()}
		if f.after != "" {
			f.changes = p.IntN(8)
		}
		fuses = append(fuses, f)
	}
	return fuses
}
