package store

import (
	"cmp"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/weirmq/weir/core/internal/store/commitlog"
)

// A checkpoint writes to Pebble whatever is still recent from the segments before some target. The trimmer can then move
// the start of the commit log to that target. The committer does a checkpoint in short steps between its commits.

// LogSizes are the sizes, in bytes, that govern the commit log. Tests make them small, so that a few messages are enough
// for a checkpoint.
type LogSizes struct {
	// Segment is the size at which a segment is ended. A segment of at least QuietSegment bytes is also ended after
	// maxSegmentAge seconds, so that a quiet broker gives its space back.
	Segment, QuietSegment uint32
	// Recent bounds the weight of what is recent. At that weight, commits wait for the checkpoint.
	Recent int
	// Step is how much one step of a checkpoint writes.
	Step int
	// Payload is the size from which a payload stays in the commit log. A smaller one is cheaper to copy into Pebble than
	// to read with a system call of its own. It must not rise for an existing store; see dropMessageOf.
	Payload int
}

var defaultLogSizes = LogSizes{Segment: 16 << 20, QuietSegment: 256 << 10, Recent: 64 << 20, Step: 128 << 10, Payload: 512}

const (
	maxSegmentAge = 5
	// A segment becomes due for a checkpoint one to two seconds after its end, or once maxUncheckpointed later segments
	// have ended. That bounds what a recovery has to read.
	maxUncheckpointed = 4
)

// checkpoint is the state of the current checkpoint, and decides when the next is due.
type checkpoint struct {
	// done is the target of the last checkpoint that is complete, and due is the target for the next. A checkpoint is
	// running while its target is above done.
	done, target, due commitlog.Segment
	// queues lists those that the running checkpoint has still to visit, in the order of their keys.
	queues []*queue

	// lastSecond is the segment that was current at the last logTick. age counts the logTicks of the current segment.
	lastSecond commitlog.Segment
	age        int
}

func (c *checkpoint) running() bool { return max(c.target, c.due) > c.done }

// logTick is the record that tells the committer that a second has passed.
type logTick struct{ fixedWeight }

func (logTick) apply(b *batch) {
	c := &b.checkpoint
	c.due, c.lastSecond, c.age = max(c.due, c.lastSecond), b.segment(), c.age+1
}

// maintainLog is called once a second.
func (s *Store) maintainLog() {
	if end := s.log.End(); end.Segment > s.log.Start() || end.Offset >= s.opts.LogSizes.QuietSegment {
		s.Append(logTick{})
	}
	trySend(s.trimmer.ticks)
}

func (b *batch) rotate() {
	b.check(b.log.Rotate())
	c := &b.checkpoint
	c.age, c.due = 0, max(c.due, max(b.segment(), maxUncheckpointed)-maxUncheckpointed)
}

// advanceCheckpoint does one step of a checkpoint, if one is running or due, and more while too much is recent.
func (b *batch) advanceCheckpoint() error {
	c := &b.checkpoint
	aged := c.age >= maxSegmentAge || c.age > 0 && b.store.DiskFull()
	if aged && b.log.End().Offset >= b.sizes.QuietSegment {
		b.rotate()
		c.lastSecond = b.segment()
	}
	for b.err == nil {
		tooHeavy := b.recent.weight >= b.sizes.Recent
		if tooHeavy && !c.running() {
			b.rotate()
			c.due = b.segment()
		}
		if c.running() {
			b.stepCheckpoint()
		}
		if !tooHeavy {
			break
		}
	}
	return b.err
}

// checkpointAll writes all that is recent to Pebble, and leaves a commit log in which a recovery finds nothing to do.
// The trimmer must not be running.
func (b *batch) checkpointAll() error {
	c := &b.checkpoint
	if b.log.End() != b.store.logEndAtOpen {
		b.rotate()
	}
	for c.due = b.segment(); b.err == nil && c.running(); {
		b.stepCheckpoint()
	}
	if b.log.Start() < c.done {
		b.commitWrites(pebble.Sync)
		b.log.SetStart(c.done)
		b.frameIsDue = true
		b.commitToLog()
	}
	return b.err
}

func (b *batch) stepCheckpoint() {
	c := &b.checkpoint
	if c.target <= c.done {
		c.target, c.queues, b.recent.queues = c.due, b.recent.queues, nil
		slices.SortFunc(c.queues, func(a, b *queue) int { return cmp.Compare(a.id, b.id) })
	}
	step := checkpointStep{batch: b, target: c.target, room: b.sizes.Step}
	visited := step.write(c.queues)
	finished := visited == len(c.queues) && !step.interrupted
	if finished {
		c.done = c.target
	}
	if b.writes.Count() > 0 || finished {
		b.afterCommit(b.commitWrites(pebble.NoSync))
	}
	step.forget(c.queues[:visited])
	c.queues = c.queues[visited:]
	if finished && b.err == nil {
		c.queues = nil
		b.store.trimmer.noteCheckpoint(c.done)
	}
}

// commitToPebble commits a batch that has no commit log. All that the batch has made recent is written with it.
func (b *batch) commitToPebble() (n int) {
	step, queues := checkpointStep{batch: b, target: 1, room: math.MaxInt}, b.recent.queues
	step.write(queues)
	n = b.commitWrites(pebble.NoSync)
	b.recent.queues = queues[:0]
	step.forget(queues)
	clear(queues)
	return n
}

// checkpointStep moves some of what is recent into the Pebble batch. Readers must find it in one place or the other at
// all times, so it stays in memory until that batch has been written.
type checkpointStep struct {
	*batch
	target commitlog.Segment
	// room is the size up to which the step may fill the Pebble batch. It shrinks with other work that the step does.
	room int
	// interrupted is set once the step has left something undone for lack of room.
	interrupted bool

	// bodies counts the bodies that have been written, and lists does the same for each list of entries.
	bodies int
	lists  []writtenEntries
}

const (
	// positionSize is about what a position adds to a Pebble batch.
	positionSize = 32
	// checksumSpeed is about how many bytes of a payload can be checksummed in the time that Pebble takes for one byte.
	checksumSpeed = 64
)

type writtenEntries struct {
	list  *entryList
	count int
}

// hasRoom is called before each piece of work.
func (s *checkpointStep) hasRoom() bool {
	s.interrupted = s.writes.Len() >= s.room
	return !s.interrupted
}

// write writes bodies, entries and positions while there is room, and returns how many of the queues it has finished.
// The bodies come first, so that an entry in Pebble always has its body there.
func (s *checkpointStep) write(queues []*queue) (finished int) {
	for all := &s.recent.bodies; s.bodies < all.Len() && all.At(s.bodies).payloadAt.Segment < s.target && s.hasRoom(); s.bodies++ {
		if body := all.At(s.bodies); body.refs > 0 {
			s.putMessage(idKey(s.key, bodySpace, body.id), s.value[:0], body.message, body.payloadAt)
			s.putInPebble(idKey(s.key, refsSpace, body.id), appendInts(s.value[:0], body.refs))
			s.room -= len(body.message.Payload) / checksumSpeed
		}
	}
	for _, q := range queues {
		if !s.hasRoom() {
			break
		}
		s.writeEntries(q.id, &q.recent.queued)
		s.writeEntries(q.id, &q.recent.adopted)
		if s.interrupted {
			break
		}
		finished++
		s.room -= positionSize
	}
	for _, q := range queues[:finished] {
		if q.recent.positionIn < s.target && s.queues[q.id] == q {
			s.putInPebble(idKey(s.key, positionSpace, q.id), q.Position.append(s.value[:0]))
		}
	}
	return finished
}

func (s *checkpointStep) writeEntries(q QueueID, list *entryList) {
	n := 0
	for ; n < list.Len() && list.At(n).payloadAt.Segment < s.target && s.hasRoom(); n++ {
		e := list.At(n)
		if !e.Stored() {
			continue
		}
		if key, head := entryKey(s.key, q, e.Seq, e.Slot), e.appendHead(s.value[:0]); e.holdsMessage() {
			s.putMessage(key, head, e.Message, e.payloadAt)
			s.room -= len(e.Message.Payload) / checksumSpeed
		} else {
			s.putInPebble(key, head)
		}
	}
	if n > 0 {
		s.lists = append(s.lists, writtenEntries{list, n})
	}
}

// forget frees what the step has written. A finished queue that has changed since the target stays recent.
func (s *checkpointStep) forget(finished []*queue) {
	s.store.stateMu.Lock()
	defer s.store.stateMu.Unlock()
	r := &s.recent
	r.popBodies(s.bodies)
	for _, written := range s.lists {
		r.popEntries(written.list, written.count)
	}
	for _, q := range finished {
		if q.recent.positionIn < s.target {
			q.recent, r.weight = nil, r.weight-recentQueueWeight
		} else {
			r.queues = append(r.queues, q)
		}
	}
}
