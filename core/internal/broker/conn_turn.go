package broker

import (
	"time"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/mqtt"
)

// The connections of an event loop take turns. A connection gets a turn whenever it has input or is woken. If its work does
// not fit in that turn, the connection is paused and joins the loop's turn queue. The loop wakes the queued connections one
// at a time, and looks for new input in between. A client with little work therefore waits for only a few turns, however
// many connections are queued, and the cost of much work falls on the clients that have caused it.

const (
	// turnTime is the length of a turn.
	turnTime = time.Millisecond
	// maxReadingTime limits how long a loop handles input before it turns to its woken connections. After that, a turn ends
	// at the first look at the clock.
	maxReadingTime = 10 * time.Millisecond
	// largePacket is the size from which a packet is handled only in a turn from the queue. Decoding or copying such a packet
	// cannot be interrupted.
	largePacket = 1 << 20
)

// Reading the clock costs about a third of a small message, so the loop estimates its work, and reads the clock only after
// workPerCheck. The unit is the work of one simple packet. A connection that does less in a turn never joins the queue.
const (
	workPerCheck = 32
	// hookWork is the work of a call to the hooks on the loop, or of a search of a cluster's indexes.
	hookWork          = 8
	recipientsPerWork = 16
)

// turns is the state of one event loop's turns.
type turns struct {
	// current is the connection whose turn it is, and endsAt the uptime at which that turn is over. fromQueue is set while
	// that connection has come from the queue.
	current   *conn
	endsAt    time.Duration
	fromQueue bool
	// readingUntil is the uptime from which the loop has handled input for too long. It is 0 after a wake-up.
	readingUntil time.Duration

	queue fifo.Queue[*conn]
	// woken is the connection that has left the queue and has been woken for its turn, or nil.
	woken *conn
	// searcher is the only connection that may continue a long search, or nil. That bounds the memory of their results.
	searcher *conn
}

var turnQueuePool fifo.Pool[*conn]

// beginInputTurn starts a turn for input that has arrived. A layer may pass on one read in many pieces, which share a turn.
func (c *conn) beginInputTurn() {
	t, now := &c.w.turns, c.w.now.uptime
	if t.readingUntil == 0 {
		t.readingUntil, t.current = now+maxReadingTime, nil
	}
	if t.current != c {
		t.current, t.endsAt, c.w.work = c, min(now+turnTime, t.readingUntil), 0
	}
}

// beginWokenTurn starts a turn for a wake-up. The caller must call endWokenTurn afterwards.
func (c *conn) beginWokenTurn() {
	t := &c.w.turns
	t.endsAt, t.readingUntil, c.w.work = c.w.now.uptime+turnTime, 0, 0
	if t.woken == c {
		t.woken, t.fromQueue, c.awaitsTurn = nil, true, false
	}
}

// endWokenTurn wakes the next connection of the queue, which goes behind the connections that this turn has woken.
func (c *conn) endWokenTurn() {
	if t := &c.w.turns; t.fromQueue {
		t.fromQueue = false
		t.wakeNext()
	}
}

func (t *turns) wakeNext() {
	for t.woken == nil && !t.fromQueue && t.queue.Len() > 0 {
		if c := t.queue.Pop(); c.awaitsTurn {
			t.woken = c
			c.nc.Wake()
		}
	}
}

// turnIsOver reports whether the connection must stop for now.
func (c *conn) turnIsOver() bool {
	w := c.w
	if w.work < workPerCheck {
		return false
	}
	w.work = 0
	return w.b.now().uptime >= w.turns.endsAt
}

// needsTurn reports whether the next packet has to wait for a turn from the queue.
func (c *conn) needsTurn(next mqtt.Header) bool {
	if next.Size >= largePacket && !c.w.turns.fromQueue && c.phase == open {
		return true
	}
	return c.turnIsOver() && c.phase == open
}

// queueForTurn puts the connection at the end of the queue. The caller must pause it.
func (c *conn) queueForTurn() {
	t := &c.w.turns
	c.awaitsTurn = true
	t.queue.Push(&turnQueuePool, c)
	t.wakeNext()
}

// leaveTurnQueue is called when the connection ends.
func (c *conn) leaveTurnQueue() {
	t := &c.w.turns
	c.awaitsTurn = false
	if t.searcher == c {
		t.searcher = nil
	}
	if t.woken == c {
		t.woken = nil
		t.wakeNext()
	}
}

// continueInTurn pauses the connection in the middle of a packet, and runs f in its next turn from the queue.
func (c *conn) continueInTurn(f func()) {
	c.suspend(f).done.Store(true)
	c.queueForTurn()
}

// filtersPerPart is how many filters of a SUBSCRIBE or UNSUBSCRIBE are handled without a look at the clock.
const filtersPerPart = 256

// inParts calls handle for consecutive parts of the filters from the index first up to count, in as many turns as that takes.
func (c *conn) inParts(first, count int, handle func(first, end int)) {
	for first < count {
		end := min(first+filtersPerPart, count)
		handle(first, end)
		first = end
		if first < count && c.turnIsOver() {
			c.continueInTurn(func() { c.inParts(end, count, handle) })
			return
		}
	}
}
