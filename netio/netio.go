// Package netio moves bytes between connections and handlers on a few event loops. It
// knows nothing of MQTT. The drivers and the layers are in the packages below it.
//
// Each connection belongs to one loop for life. That loop makes every call to the
// connection's [Handler], one at a time, and a handler must not block.
package netio

import "net"

// Driver runs event loops and the connections on them. Those of sockets also have a method
// LimitReads(bytes int), which makes each read take no more than that, until it is called with 0.
type Driver interface {
	// Listen accepts connections at an address, as net.Listen spells it. accept runs on
	// the new connection's loop, and returns its handler, or nil to close it.
	Listen(network, address string, accept func(Conn) Handler) (Listener, error)
	// Loops returns the number of event loops.
	Loops() int
	// Close closes every listener and connection, and waits for the loops to end.
	Close() error
}

// Listener is an address at which a [Driver] accepts connections.
type Listener interface {
	Addr() net.Addr
	// Close stops accepting. Accepted connections stay open.
	Close() error
}

// Conn is a non-blocking connection. Any goroutine may call Wake, Loop and RemoteAddr;
// the other methods are for its handler's calls.
type Conn interface {
	// Loop returns the index of the loop that owns the connection.
	Loop() int
	RemoteAddr() net.Addr
	// Wake asks for one OnWake, after the loop's current batch of input. Calls made before
	// then are merged, which is what lets a handler write once a batch.
	Wake()
	// Write takes as much of bufs as fits and returns the count. After a short count, OnWake
	// tells when there is room, and the next Write must begin with the bytes that were not taken:
	// a layer may be committed to them already. A broken connection swallows everything: its
	// failure comes through OnEOF, after the input that preceded it.
	Write(bufs [][]byte) int
	// Pause stops OnData and OnEOF until Resume, so that the peer's writes back up.
	Pause()
	Resume()
	// ReadNow passes on input that has already arrived, without waiting for the loop to
	// notice it, and reports whether it called OnData or OnEOF. It is for OnWake only.
	ReadNow() bool
	// CloseWrite ends the output; input goes on.
	CloseWrite()
	// Close ends the connection. OnClose is the only call that follows. A layer or a driver may
	// delay it by a few seconds, for the peer to receive the last bytes.
	Close()
}

// Handler receives the events of one connection.
type Handler interface {
	// OnData passes input. p is the loop's buffer, valid until the call returns. The handler may
	// overwrite it, as a layer does to decode in place.
	OnData(p []byte)
	// OnEOF follows the last input, with io.EOF or the failure that ended it. The
	// connection stays open for writing until the handler closes it.
	OnEOF(err error)
	// OnWake follows Wake, or room after a short Write. It may also come for no reason.
	OnWake()
	// OnClose is the last call, after Conn.Close or Driver.Close, or when the system has no
	// means left to watch the connection.
	OnClose()
}
