package layer

import "time"

// lingerTime is how long a closed connection may wait for its last bytes to leave, and for a peer
// that may still be sending to stop. Closing over unread input sends a reset, which can destroy
// output, such as an alert or a close frame, before the peer sees it.
const lingerTime = time.Second

// Flush writes Unsent, and reports whether all of it has gone.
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
	if b.silent && !b.belowShut {
		b.belowShut = true
		b.Below.CloseWrite()
	}
	return true
}

// Silent reports whether the output is over. Nothing may be added to Unsent then.
func (b *Base) Silent() bool { return b.silent }

// Intercept answers a Write of size bytes that cannot go through: nothing is taken before the
// handshake has succeeded, and everything once the output is over.
func (b *Base) Intercept(size int) (taken int, intercepted bool) {
	switch {
	case b.silent || b.shut:
		return size, true
	case !b.opened:
		b.owesWake = b.owesWake || size > 0
		return 0, true
	}
	return 0, false
}

// CloseWrite implements netio.Conn. During the handshake, it takes effect after it.
func (b *Base) CloseWrite() {
	if b.shut = true; b.opened {
		b.farewell()
		b.Flush()
	}
}

func (b *Base) farewell() (whole bool) {
	whole = b.silent || b.opened && b.self.Farewell()
	b.silent = true
	return whole
}

// Close implements netio.Conn.
func (b *Base) Close() {
	if b.closed {
		return
	}
	b.closed = true
	if !b.farewell() {
		b.expired.Store(true)
	}
	b.Flush()
	if b.tryClose(); !b.belowClosed {
		b.pace()
		b.linger = time.AfterFunc(lingerTime, func() {
			b.expired.Store(true)
			b.Below.Wake()
		})
	}
}

// tryClose closes the connection below, unless it has to linger.
func (b *Base) tryClose() {
	peerMayGoOn := (b.end != nil || b.Ahead) && !b.belowEnded
	if !b.belowClosed && (b.expired.Load() || b.Unsent.Len() == 0 && !peerMayGoOn) {
		b.belowClosed = true
		b.Below.Close()
	}
}
