package layer

// Deliver passes decoded input to the handler. If the handler has paused, Deliver keeps the input
// until the handler resumes.
func (b *Base) Deliver(p []byte) {
	switch {
	case len(p) == 0 || b.closed:
	case b.paused || b.held.Len() > 0:
		b.held.Append(p)
		b.deliverHeld()
	default:
		b.delivered = true
		b.handler.OnData(p)
	}
}

// End ends the input with the given cause. Later calls do nothing. During the handshake, End also
// ends the output once Unsent has been written.
func (b *Base) End(err error) {
	if b.InputEnded() {
		return
	}
	b.end = err
	if !b.opened {
		b.outputEnded = true
		b.afterHandshake()
	}
	b.deliverHeld()
}

// InputEnded reports whether the input has ended or the handler has closed, so that further input
// can be discarded.
func (b *Base) InputEnded() bool { return b.end != nil || b.closed }

// deliverHeld passes the input that was held during a pause to the handler, and then the end of the
// input, if it has ended.
func (b *Base) deliverHeld() {
	if b.held.Len() > 0 && !b.paused && !b.closed {
		held := b.held.Take()
		b.Deliver(held.Bytes())
		held.Reset()
	}
	if b.end != nil && !b.eofDelivered && !b.paused && !b.closed {
		b.eofDelivered, b.delivered = true, true
		b.handler.OnEOF(b.end)
	}
}

// OnEOF implements netio.Handler.
func (b *Base) OnEOF(err error) {
	b.belowEnded = true
	if b.closed {
		b.tryClose()
	}
	b.End(err)
}

// Pause implements netio.Conn. It does not pause the handshake.
func (b *Base) Pause() {
	b.paused = true
	b.updatePause()
}

// Resume implements netio.Conn.
func (b *Base) Resume() {
	if b.paused && (b.held.Len() > 0 || b.end != nil && !b.eofDelivered) {
		b.Below.Wake()
	}
	b.paused = false
	b.updatePause()
}

// SetBusy pauses or resumes the input on behalf of the protocol, independently of the handler's Pause.
func (b *Base) SetBusy(busy bool) {
	b.busy = busy
	b.updatePause()
}

func (b *Base) updatePause() {
	stop := !b.closed && (b.busy || b.paused && b.opened)
	if stop == b.belowPaused || b.belowClosed {
		return
	}
	b.belowPaused = stop
	if stop {
		b.Below.Pause()
	} else {
		b.Below.Resume()
	}
}

// maxEmptyReads limits how many reads ReadNow makes that yield nothing for the handler, such as
// WebSocket pings.
const maxEmptyReads = 16

// ReadNow implements netio.Conn.
func (b *Base) ReadNow() bool {
	b.delivered = false
	b.deliverHeld()
	for range maxEmptyReads {
		if b.delivered || b.paused || b.InputEnded() || !b.Below.ReadNow() {
			break
		}
	}
	return b.delivered
}
