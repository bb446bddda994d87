package broker

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// worker is the state that the connections of one event loop share. Only that loop uses it, except that Stats reads in
// and out.
type worker struct {
	b        *Broker
	embedded bool    // see Access.Embedded
	now      instant // the clock is read once for each event that the loop handles
	router
	turns turns
	// message and properties are scratch space for the PUBLISH that is being handled, and bufs for a write.
	message    store.Message
	properties mqtt.Properties
	bufs       [][]byte
	// earlyAcks has the packet ids of the current read's messages that have been sent early; see deferEarlyAck.
	earlyAcks []uint16
	// call is reused for the publish hooks. pairs and transformed are scratch space for the properties of its message.
	call        plugins.Call
	pairs       hook.Pairs
	transformed mqtt.Properties
	// noClientMu is what conn.mu points to until a connection has a client.
	noClientMu sync.Mutex
	// spareConnect is kept for the next CONNECT, to save an allocation.
	spareConnect *pendingConnect

	nextSample         time.Duration // the uptime from which the next message is a latency sample
	publishes, packets int64         // counted during one read, and then added to in
	in, out            traffic
}

// phase is the stage of a connection's life. A connection only moves to later phases, so they are compared by order.
type phase uint8

const (
	awaitingConnect phase = iota // no complete CONNECT has arrived yet
	authenticating               // the CONNECT waits for the hooks, or for the client's AUTH
	connecting                   // the CONNECT waits for a takeover or the disk
	open                         // the CONNECT is accepted, and the connection has its session
	closing                      // the session is released; the last bytes are being written
	lingering                    // everything is written; the client has lingerTime to read it and close
	closed
)

// conn is one network connection. Only its event loop uses its fields, unless a field's comment says otherwise.
type conn struct {
	w  *worker
	nc netio.Conn
	// client is set when the connection takes its session, and stays set after the connection has released it. The
	// session is attached to this connection only in the phase open.
	client  *client
	mu      *sync.Mutex     // the client's mutex, or worker.noClientMu while client is nil
	link    session.Link    // the output and the client's limits; guarded by mu
	connect *pendingConnect // set from the CONNECT to the CONNACK

	listener     *Listener
	throttle     *throttle            // nil unless the listener limits rates
	wait         *asyncWait           // nil unless the connection is paused in the middle of a packet, or for hooks
	publishAuthz *hookcall.AuthzCache // the topics that the hooks have allowed the client to publish to
	commits      *commitState         // nil until the connection depends on the journal
	extra        *connExtra           // nil until one of its fields is needed
	in           inputbudget.Buffer   // an incomplete packet, or input that arrived before a pause

	wheel.Timer
	// lastInput is the uptime at which input last arrived, or the current timeout began. The connection times out
	// timeoutMs later, unless timeoutMs is 0.
	lastInput     time.Duration
	timeoutMs     uint32
	phase         phase
	evictionReads uint8 // how many reads handleEviction has made
	// keepAlive and connectedAt are set before client.conn points to this connection, and never change, so other
	// goroutines may read them.
	keepAlive   uint16
	connectedAt store.Time

	eviction atomic.Uint32 // the mqtt.Reason given to evict, or 0; any goroutine may set it
	timerDue atomic.Bool   // set by the timer wheel's goroutine

	paused          bool // input is not handled; see pause and pauseUntilAnswerOrEOF
	awaitsTurn      bool // paused until a turn from the loop's turn queue; see conn_turn.go
	yieldedToOutput bool // paused so that the loop writes its outputs; see maxUnwrittenOutput
	repliesUnread   bool // too many control packets wait for the client to read them
	replayPending   bool // a SUBSCRIBE has added a retained replay that may not have begun
	noProblemInfo   bool // the CONNECT set Request Problem Information to 0
	eof             bool // the input has ended, though some of it may still be buffered
	overRate        bool // the connection exceeded the listener's connection rate, so its CONNECT is refused
}

func newConn(w *worker, nc netio.Conn, listener *Listener) *conn {
	w.b.counters.sockets.Add(1)
	listener.sockets.Add(1)
	c := &conn{w: w, nc: nc, listener: listener, mu: &w.noClientMu}
	w.now = w.b.now()
	c.startTimeout(w.b.limits.ConnectTimeout)
	return c
}

// OnWake implements netio.Handler. A wake-up does not say what caused it, so OnWake checks everything that the
// connection may be waiting for, and then writes the output.
func (c *conn) OnWake() {
	c.w.now = c.w.b.now()
	c.beginWokenTurn()
	if c.yieldedToOutput { // the connections that were woken before this one have written by now
		c.yieldedToOutput, c.w.unwrittenOutput = false, 0
	}
	waiting := c.wait != nil && c.pollWait() || c.awaitsTurn
	if c.phase == connecting {
		c.continueConnect()
	}
	if c.paused && c.expectsPackets() && !waiting {
		c.resume()
	}
	c.updateReservation()
	if reason := mqtt.Reason(c.eviction.Load()); reason != 0 && c.phase == open {
		c.handleEviction(reason)
	}
	if c.timerDue.Load() && c.timerDue.Swap(false) {
		c.checkTimers()
	}
	if c.phase < lingering {
		c.flush()
	}
	if c.phase == closing {
		c.finishClose()
	}
	c.endWokenTurn()
}

// expectsPackets reports whether the connection is in a phase in which it handles the packets that follow its CONNECT.
func (c *conn) expectsPackets() bool { return c.phase == open || c.phase == authenticating }

func (c *conn) logAttrs() []slog.Attr {
	remote := slog.String("remote", c.nc.RemoteAddr().String())
	switch {
	case c.client != nil:
		return []slog.Attr{incident.Text("client", c.client.id), remote}
	case c.connect != nil && c.connect.id != "":
		return []slog.Attr{incident.Text("client", c.connect.id), remote}
	}
	return []slog.Attr{remote}
}

// report counts and logs an incident of this connection.
func (c *conn) report(what incident.Kind, cause string) {
	c.w.b.reporter.Report(what, cause, c.logAttrs()...)
}

func (c *conn) debug(message, key, value string) {
	if r := c.w.b.reporter; r.Enabled(slog.LevelDebug) {
		r.Write(slog.LevelDebug, message, append(c.logAttrs(), slog.String(key, value))...)
	}
}
