package broker

import (
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Hook calls for a client that has left are cancelled. A driver reports no EOF while it is paused, and a layer's own end,
// such as a WebSocket's close frame, shows only by reading. So a connection whose login or SUBSCRIBE waits for the hooks
// stops handling input, but goes on reading a little of it. The EOF then takes effect after the buffered packets, as it
// would have done without the wait.

// halfCloseTime is how long after a packet's arrival its hook calls are safe from an EOF. A client may end its output and
// still read the answer, as netcat does, and the broker cannot tell that from a client that has closed its socket.
const halfCloseTime = 250 * time.Millisecond

// pauseUntilAnswerOrEOF is like pause, for the calls of c.wait. The driver goes on reading while little input is buffered.
func (c *conn) pauseUntilAnswerOrEOF() {
	c.paused = true
	switch {
	case c.eof:
		c.cancelUnneededCalls()
	case c.holdsMuchInput() || c.awaitsReservation():
		c.nc.Pause()
	default:
		c.nc.Resume()
	}
}

// holdsMuchInput reports whether a paused connection must stop reading.
func (c *conn) holdsMuchInput() bool { return len(c.in.Bytes()) > inputbudget.Uncharged }

// cancelUnneededCalls cancels the calls that the connection waits for, unless their answers still matter after the EOF.
func (c *conn) cancelUnneededCalls() {
	wait, safeUntil := c.wait, c.lastInput+halfCloseTime
	if wait == nil || wait.cancel == nil || wait.then == nil {
		return
	}
	hasWaited := c.w.now.uptime >= safeUntil
	switch subscribe := wait.kind == hook.AuthorizeSubscribe; {
	case subscribe && c.client.expiry > 0: // the subscriptions outlast the connection
	case !subscribe && needsLogin(c.in.Bytes()):
		if hasWaited && wait.giveUp != nil {
			wait.giveUp()
			if c.connect != nil && c.connect.abandonedSince == 0 {
				c.connect.abandonedSince = c.w.now.wall - store.Time((c.w.now.uptime - c.lastInput).Milliseconds())
			}
		}
	case hasWaited:
		wait.cancel()
	default:
		c.w.b.wheel.Set(wait, safeUntil)
	}
}

// OnTimer implements wheel.Owner. It has no effect if the wait has ended meanwhile.
func (wait *asyncWait) OnTimer() { wait.cancel() }

// needsLogin reports whether input, which a client has sent behind its login before it left, should still take effect. That
// is so if the input has a message, or has other requests and then a DISCONNECT. Any other client has given up waiting.
func needsLogin(input []byte) bool {
	for requests := false; ; {
		h, err := mqtt.ParseHeader(input)
		switch {
		case err != nil || h.Size == 0 || h.Size > len(input):
			return false
		case h.Type == mqtt.PUBLISH:
			return true
		case h.Type == mqtt.DISCONNECT:
			return requests
		}
		requests, input = requests || h.Type != mqtt.PINGREQ, input[h.Size:]
	}
}

// onCallsCancelled runs in place of a wait's then function. It ends a connection that has not logged in. An open connection
// goes on with the packets behind the one that waited, since they may include a DISCONNECT, which discards the will.
func (c *conn) onCallsCancelled() {
	if c.phase == authenticating {
		c.report(incident.LoginAbandoned, leftDuringLogin)
		c.end(willDiscarded, leftDuringLogin)
	}
}

// isSuperseded reports whether the client has given up waiting for this login, and has connected again. Such a login waits
// behind later ones, and must not take the session from them. old may be nil. It needs the shard's lock.
func (p *pendingConnect) isSuperseded(old *client) bool {
	return p.abandonedSince != 0 && old != nil && old.conn != nil && old.conn.connectedAt > p.abandonedSince
}

const (
	connectedAgain  = "the client closed the connection while its login waited, and has connected again"
	leftDuringLogin = "the client closed the connection while its login waited for a password check or a plugin"
	leftDuringWait  = "the connection ended while its input waited for a plugin"
)

// cancelWait ends the connection's wait, and cancels the calls of that wait.
func (c *conn) cancelWait() {
	if wait := c.wait; wait != nil && wait.cancel != nil {
		wait.cancel()
	}
	c.wait = nil
}

// cancelCalls cancels the calls that the receive hooks have not answered yet. A later delivery asks again.
func (a *receiveAuthz) cancelCalls() {
	if s := a.state; s != nil && s.async != nil && s.async.cancel != nil {
		s.async.cancel()
		s.async = nil
	}
}
