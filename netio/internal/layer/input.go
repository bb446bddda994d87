package layer

// Deliver passes decoded input to the handler, or keeps it for the end of a pause.
func (b *Base) Deliver(p []byte) {
	switch {
	case len(p) == 0 || b.closed:
	case b.paused || b.held.Len() > 0:
		b.held.Append(p)
		b.release()
	default:
		b.called = true
		b.handler.OnData(p)
	}
}

// End ends the input; the first cause counts. During the handshake it ends the output too, after
// what is in Unsent.
func (b *Base) End(err error) {
	if b.Ended() {
		return
	}
	if b.end = err; !b.opened {
		b.silent = true
		b.settleHandshake()
	}
	b.release()
}

// Ended reports whether further input is of no use.
func (b *Base) Ended() bool { return b.end != nil || b.closed }

// release gives the handler what has waited for it.
func (b *Base) release() {
	if b.held.Len() > 0 && !b.paused && !b.closed {
		held := b.held.Take()
		b.Deliver(held.Bytes())
		held.Reset()
	}
	if b.end != nil && !b.told && !b.paused && !b.closed {
		b.told, b.called = true, true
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

// Pause implements netio.Conn. The handshake goes on.
func (b *Base) Pause() {
	b.paused = true
	b.pace()
}

// Resume implements netio.Conn.
func (b *Base) Resume() {
	if b.paused && (b.held.Len() > 0 || b.end != nil && !b.told) {
		b.Below.Wake()
	}
	b.paused = false
	b.pace()
}

// SetBusy stops or restarts the input for the protocol's own reasons.
func (b *Base) SetBusy(busy bool) {
	b.busy = busy
	b.pace()
}

func (b *Base) pace() {
	stop := !b.closed && (b.busy || b.paused && b.opened)
	if stop == b.belowPaused || b.belowClosed {
		return
	}
	if b.belowPaused = stop; stop {
		b.Below.Pause()
	} else {
		b.Below.Resume()
	}
}

// maxEmptyReads bounds the reads of one ReadNow that hold nothing for the handler, such as pings.
const maxEmptyReads = 16

// ReadNow implements netio.Conn.
func (b *Base) ReadNow() bool {
	b.called = false
	b.release()
	for range maxEmptyReads {
		if b.called || b.paused || b.Ended() || !b.Below.ReadNow() {
			break
		}
	}
	return b.called
}
