package layer

import "time"

// lingerTime is how long a closed connection may wait for its last bytes to be written, and for the
// peer to stop sending. Closing a socket that has unread input sends a reset, which can destroy
// output, such as a TLS alert or a close frame, before the peer has read it.
const lingerTime = time.Second

// Flush writes Unsent, and reports whether all of it was written.
func (b *Base) Flush() bool {
	if b.belowClosed {
		return false
	}
	if b.Unsent.Len() > 0 {
		v := NewVector()
		v.Bufs = append(v.Bufs, b.Unsent.Bytes())
		b.Unsent.Drop(b.Below.Write(v.Bufs))
		v.Release()
	}
	if b.Unsent.Len() > 0 {
		return false
	}
	if b.outputEnded && !b.belowWriteClosed {
		b.belowWriteClosed = true
		b.Below.CloseWrite()
	}
	return true
}

// OutputEnded reports whether the output has ended. After that, nothing may be added to Unsent.
func (b *Base) OutputEnded() bool { return b.outputEnded }

// Intercept handles a Write of size bytes that the layer must not pass on. Before the handshake has
// succeeded, the Write takes no bytes. After the output has ended, it takes and discards them all.
func (b *Base) Intercept(size int) (taken int, intercepted bool) {
	switch {
	case b.outputEnded || b.writeClosed:
		return size, true
	case !b.opened:
		b.wakePending = b.wakePending || size > 0
		return 0, true
	}
	return 0, false
}

// CloseWrite implements netio.Conn. If it is called during the handshake, it takes effect when the
// handshake has succeeded.
func (b *Base) CloseWrite() {
	b.writeClosed = true
	if b.opened {
		b.endOutput()
		b.Flush()
	}
}

func (b *Base) endOutput() (whole bool) {
	whole = b.outputEnded || b.opened && b.self.FinishOutput()
	b.outputEnded = true
	return whole
}

// Close implements netio.Conn.
func (b *Base) Close() {
	if b.closed {
		return
	}
	b.closed = true
	if !b.endOutput() {
		b.expired.Store(true)
	}
	b.Flush()
	b.tryClose()
	if !b.belowClosed {
		b.updatePause()
		b.linger = time.AfterFunc(lingerTime, func() {
			b.expired.Store(true)
			b.Below.Wake()
		})
	}
}

// tryClose closes the connection below, unless it has to linger.
func (b *Base) tryClose() {
	peerMayGoOn := (b.end != nil || b.InputExpected) && !b.belowEnded
	if !b.belowClosed && (b.expired.Load() || b.Unsent.Len() == 0 && !peerMayGoOn) {
		b.belowClosed = true
		b.Below.Close()
	}
}
