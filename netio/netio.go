// Package netio moves bytes between connections and handlers on a few event loops. It has no
// knowledge of MQTT. Its subpackages hold the drivers and the layers.
//
// Each connection belongs to one loop for its whole life. That loop makes every call to the
// connection's [Handler], one at a time, so a handler must not block.
package netio

import "net"

// Driver runs event loops and the connections on them. The drivers for sockets also have a method
// LimitReads(bytes int), which limits the size of each read until it is called with 0.
type Driver interface {
	// Listen accepts connections at an address in the format of net.Listen. accept runs on each new
	// connection's loop. It returns the connection's handler, or nil to close the connection.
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

// Conn is a non-blocking connection. Any goroutine may call Wake, Loop and RemoteAddr. The other
// methods may be called only from within the methods of the connection's handler.
type Conn interface {
	// Loop returns the index of the loop that owns the connection.
	Loop() int
	RemoteAddr() net.Addr
	// Wake asks for a call of OnWake after the loop's current batch of input. Several calls of Wake
	// before then cause only one OnWake, which lets a handler write once for each batch.
	Wake()
	// Write takes as much of bufs as fits, and returns the number of bytes taken. If it takes only
	// a part, OnWake is called when there is room again. The next Write must then begin with the
	// bytes that were not taken, because a layer may already have framed or encrypted them; but see
	// [AllowsInsertion]. On a broken connection, Write takes and discards everything. The failure is
	// reported through OnEOF, after the input that preceded it.
	Write(bufs [][]byte) int
	// Pause stops the calls of OnData and OnEOF until Resume is called, which applies backpressure to the peer.
	Pause()
	Resume()
	// ReadNow delivers input that has already arrived, without waiting for the loop to poll it. It
	// reports whether it called OnData or OnEOF. Call it only from OnWake.
	ReadNow() bool
	// CloseWrite ends the output. The input stays open.
	CloseWrite()
	// Close ends the connection. After Close, the handler gets no call but OnClose. A layer or a
	// driver may delay OnClose by a few seconds, so that the peer can receive the last bytes.
	Close()
}

// Handler receives the events of one connection.
type Handler interface {
	// OnData delivers input. p is the loop's buffer, and is valid only until OnData returns. The
	// handler may overwrite p, as a layer does to decode in place.
	OnData(p []byte)
	// OnEOF is called after the last input, with io.EOF or the error that ended the input. The
	// connection stays open for writing until the handler closes it.
	OnEOF(err error)
	// OnWake is called after Wake, and when there is room again after a partial Write. It may also
	// be called spuriously.
	OnWake()
	// OnClose is the last call. It follows Conn.Close or Driver.Close. It is also called if the
	// system lacks the resources to keep polling the connection.
	OnClose()
}
