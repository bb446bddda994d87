package broker

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// worker is what the connections of one event loop share. That loop owns it.
type worker struct {
	b   *Broker
	own bool    // see Access
	now instant // read once an event
	router
	message    store.Message
	properties mqtt.Properties
	bufs       [][]byte
	// The hooks' call for the message at hand, and scratch space for its properties.
	call        plugins.Call
	pairs       hook.Pairs
	transformed mqtt.Properties
	// unclaimed stands in for the client's mutex on connections that have no client yet.
	unclaimed  sync.Mutex
	spareHello *hello

	nextTimed          time.Duration // when a message is next sampled for its latency
	publishes, packets int64         // not yet added to in
	in, out            traffic
}

type phase uint8

const (
	greeting       phase = iota // no CONNECT yet
	authenticating              // the CONNECT waits for the hooks, or for the client's AUTH
	connecting                  // the CONNECT waits for a takeover or the disk
	open
	closing   // the session is released; the last bytes are being written
	lingering // all is written; the client has a moment to read it and close
	closed
)

// conn is one network connection. Its loop owns every field that is not marked.
type conn struct {
	w      *worker
	nc     netio.Conn
	client *client // from the claim on; its session is this connection's only while open
	mu     *sync.Mutex
	link   session.Link // guarded by mu
	hello  *hello       // from the CONNECT to the CONNACK

	listener *Listener
	throttle *throttle
	review   *review
	grants   *grants // to publish
	ledger   *ledger
	rest     *connAside
	in       saved // input that is incomplete, or must wait

	wheel.Timer
	// heard is when input last came. The connection ends patienceMs after that, unless it is 0.
	heard      time.Duration
	patienceMs uint32
	phase      phase
	lastReads  uint8 // since the eviction
	// These two are set before the client points here, and then stay.
	keepAlive uint16
	since     store.Time

	eviction atomic.Uint32 // a reason to end the connection, set by any goroutine
	timerDue atomic.Bool   // set by the wheel

	parked     bool
	burstOver  bool // at its next turn, the outputs that were woken before it have been written
	clogged    bool // the client is not reading its replies
	subscribed bool // a scan may be about to begin
	terse      bool // the client wants no Reason String where it can be left out
	eof        bool
	tooSoon    bool // it came beyond the listener's connection rate
}

func newConn(w *worker, nc netio.Conn, listener *Listener) *conn {
	w.b.counters.sockets.Add(1)
	listener.sockets.Add(1)
	c := &conn{w: w, nc: nc, listener: listener, mu: &w.unclaimed}
	w.now = w.b.now()
	c.expect(w.b.limits.ConnectTimeout)
	return c
}

// OnWake implements netio.Handler.
func (c *conn) OnWake() {
	if c.w.now = c.w.b.now(); c.burstOver {
		c.burstOver, c.w.produced = false, 0
	}
	reviewing := c.review != nil && c.reviewing()
	if c.phase == connecting {
		c.admit()
	}
	if c.parked && c.listening() && !reviewing {
		c.unpark()
	}
	c.mindInput()
	if reason := mqtt.Reason(c.eviction.Load()); reason != 0 && c.phase == open {
		c.leave(reason)
	}
	if c.timerDue.Load() && c.timerDue.Swap(false) {
		c.checkTimers()
	}
	if c.phase < lingering {
		c.flush()
	}
	if c.phase == closing {
		c.finish()
	}
}

// listening reports whether the connection expects packets after its CONNECT.
func (c *conn) listening() bool { return c.phase == open || c.phase == authenticating }

// maxReplies is how many bytes of unread replies stop a client's input, unless memory is short.
const maxReplies = 64 << 10

// flush writes what is ready, then lets the session fill the room that this made.
func (c *conn) flush() {
	w, attached := c.w, c.phase == open
	c.mu.Lock()
	if attached {
		c.client.session.Commit()
	}
	c.link.ClearDirty()
	bufs, awaited := c.link.Ready(w.bufs, w.b.store.Durable())
	owed := c.link.Len()
	c.mu.Unlock()

	// All that was there goes now if the socket takes it, or a publisher could outrun the loop.
	var written, last int
	var timed uint32
	for len(bufs) > 0 {
		last = c.nc.Write(bufs)
		written += last
		if clear(bufs); len(bufs) < cap(bufs) || last == 0 {
			break
		}
		if written >= owed {
			c.nc.Wake()
			break
		}
		c.mu.Lock()
		timed, last = max(timed, c.link.Wrote(last)), 0
		bufs, awaited = c.link.Ready(w.bufs, w.b.store.Durable())
		c.mu.Unlock()
	}
	if awaited != 0 && c.durable(awaited) {
		c.nc.Wake() // it was committed during the write
	}

	c.mu.Lock()
	timed = max(timed, c.link.Wrote(last))
	clogged, sent, replied := c.link.Replies() > min(maxReplies, w.b.env.Budget.Page()), int64(c.link.Sent), int64(c.link.Replied)
	c.link.Sent, c.link.Replied = 0, 0
	var hungry []*member
	if attached {
		hungry = c.refill()
	}
	behind := attached && c.link.Charged() > behindBy
	c.mu.Unlock()

	if behind || c.holding() != nil {
		c.needHolding().written += written
	}
	if w.out.add(sent, sent+replied, int64(written)); timed != 0 {
		w.delivered(timed)
	}
	if c.clogged && written > 0 && attached {
		c.heard = w.now.uptime // it cannot be heard, but it is reading
		c.nc.Wake()
	}
	c.clogged = clogged
	for _, m := range hungry {
		m.group.resume(m)
	}
}

// refill runs with the client locked. It returns the memberships that can take messages again.
func (c *conn) refill() (hungry []*member) {
	cl, now := c.client, c.w.now.wall
	cl.session.SendPending(now)
	cl.session.Account()
	cl.checkBacklog()
	if c.parked && c.subscribed && !cl.session.ReplayAwaitsDisk() { // its Flush may have been merged with this one
		c.subscribed = false
		c.nc.Wake()
	}
	if retry := c.w.b.env.Retry; retry > 0 && c.aside().retryAt > now+retry && cl.session.Retrying() {
		c.needAside().retryAt = now + retry
		c.setTimer()
	}
	if a := cl.aside.Load(); a != nil && len(a.starved) > 0 && cl.session.CanTakeShared() {
		hungry = cl.takeStarved()
	}
	return hungry
}

// reply queues a control packet, to leave once lsn is durable. The caller holds mu.
func (c *conn) reply(lsn store.LSN, packet []byte) {
	c.link.Hold(lsn)
	c.link.Reply(packet)
	c.nc.Wake()
}

// explain adds a Reason String to a packet, unless that makes it too large for the client
// [MQTT-3.2.2-19], [MQTT-3.14.2-3].
func (c *conn) explain(why string, encode func(mqtt.Properties) []byte) []byte {
	if why != "" {
		if packet := encode(mqtt.Properties{}.AddString(mqtt.ReasonString, why)); len(packet) <= int(c.link.MaxPacket) {
			return packet
		}
	}
	return encode(nil)
}

// explainReply is explain for packets other than CONNACK and DISCONNECT [MQTT-3.1.2-29].
func (c *conn) explainReply(why string, encode func(mqtt.Properties) []byte) []byte {
	if c.terse {
		why = ""
	}
	return c.explain(why, encode)
}

func (c *conn) identity() []slog.Attr {
	remote := slog.String("remote", c.nc.RemoteAddr().String())
	switch {
	case c.client != nil:
		return []slog.Attr{text("client", c.client.id), remote}
	case c.hello != nil && c.hello.id != "":
		return []slog.Attr{text("client", c.hello.id), remote}
	}
	return []slog.Attr{remote}
}

func (c *conn) report(what incident, cause string) {
	c.w.b.reporter.report(what, cause, c.identity()...)
}

func (c *conn) debug(message, key, value string) {
	if r := c.w.b.reporter; r.Enabled(slog.LevelDebug) {
		r.Write(slog.LevelDebug, message, append(c.identity(), slog.String(key, value))...)
	}
}
