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

// worker is what the connections of one event loop share. That loop owns it.
type worker struct {
	b        *Broker
	embedded bool    // see Access
	now      instant // read once an event
	router
	message    store.Message
	properties mqtt.Properties
	bufs       [][]byte
	// The hooks' call for the message at hand, and scratch space for its properties.
	call        plugins.Call
	pairs       hook.Pairs
	transformed mqtt.Properties
	// noClientMu stands in for the client's mutex on connections that have no client yet.
	noClientMu   sync.Mutex
	spareConnect *pendingConnect

	nextSample         time.Duration // when a message is next sampled for its latency
	publishes, packets int64         // not yet added to in
	in, out            traffic
}

type phase uint8

const (
	awaitingConnect phase = iota // no CONNECT yet
	authenticating               // the CONNECT waits for the hooks, or for the client's AUTH
	connecting                   // the CONNECT waits for a takeover or the disk
	open
	closing   // the session is released; the last bytes are being written
	lingering // all is written; the client has a moment to read it and close
	closed
)

// conn is one network connection. Its loop owns every field that is not marked.
type conn struct {
	w       *worker
	nc      netio.Conn
	client  *client // from the claim on; its session is this connection's only while open
	mu      *sync.Mutex
	link    session.Link    // guarded by mu
	connect *pendingConnect // from the CONNECT to the CONNACK

	listener     *Listener
	throttle     *throttle
	wait         *asyncWait
	publishAuthz *hookcall.AuthzCache // to publish
	commits      *commitState
	extra        *connExtra
	in           inputbudget.Buffer // input that is incomplete, or must wait

	wheel.Timer
	// lastInput is when input last came. The connection ends patienceMs after that, unless it is 0.
	lastInput     time.Duration
	timeoutMs     uint32
	phase         phase
	evictionReads uint8 // since the eviction
	// These two are set before the client points here, and then stay.
	keepAlive   uint16
	connectedAt store.Time

	eviction atomic.Uint32 // a reason to end the connection, set by any goroutine
	timerDue atomic.Bool   // set by the wheel

	paused          bool
	yieldedToOutput bool // at its next turn, the outputs that were woken before it have been written
	repliesUnread   bool // the client is not reading its replies
	replayPending   bool // a scan may be about to begin
	noProblemInfo   bool // the client wants no Reason String where it can be left out
	eof             bool
	overRate        bool // it came beyond the listener's connection rate
}

func newConn(w *worker, nc netio.Conn, listener *Listener) *conn {
	w.b.counters.sockets.Add(1)
	listener.sockets.Add(1)
	c := &conn{w: w, nc: nc, listener: listener, mu: &w.noClientMu}
	w.now = w.b.now()
	c.startTimeout(w.b.limits.ConnectTimeout)
	return c
}

// OnWake implements netio.Handler.
func (c *conn) OnWake() {
	c.w.now = c.w.b.now()
	if c.yieldedToOutput {
		c.yieldedToOutput, c.w.unwrittenOutput = false, 0
	}
	reviewing := c.wait != nil && c.pollWait()
	if c.phase == connecting {
		c.continueConnect()
	}
	if c.paused && c.expectsPackets() && !reviewing {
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
}

// expectsPackets reports whether the connection expects packets after its CONNECT.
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

func (c *conn) report(what incident.Kind, cause string) {
	c.w.b.reporter.Report(what, cause, c.logAttrs()...)
}

func (c *conn) debug(message, key, value string) {
	if r := c.w.b.reporter; r.Enabled(slog.LevelDebug) {
		r.Write(slog.LevelDebug, message, append(c.logAttrs(), slog.String(key, value))...)
	}
}
