// Package websocket is the layer for the server's side of WebSocket (RFC 6455). It accepts an
// upgrade on any path. It carries one stream of bytes in binary frames, and ignores the boundaries
// between frames. It supports no extensions.
package websocket

import (
	"github.com/gobwas/ws"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

// Options configures the layer.
type Options struct {
	// Subprotocols lists the subprotocols that the handlers speak. The layer chooses the first of a
	// client's offers that is in the list. It accepts a client that makes no offer, and refuses a
	// client that offers only other subprotocols. If the list is empty, offers are ignored.
	Subprotocols []string
	// Origin reports whether pages of an origin may connect. It runs on the event loops, and only
	// for requests with an Origin header, which browsers always send. If it is nil, all origins are allowed.
	//
	// Some client libraries send the server's own address as their origin. Such a request is allowed
	// whatever Origin reports, unless it may come from a browser that has found the server by a DNS name.
	Origin func(origin string) bool
}

// Layer returns the WebSocket layer. A client's close frame reaches the handler as io.EOF. The
// layer sends its own close frame after the handler's last bytes, when the handler calls CloseWrite or Close.
func Layer(o Options) netio.Layer {
	return func(accept func(netio.Conn) netio.Handler) func(netio.Conn) netio.Handler {
		return func(below netio.Conn) netio.Handler {
			c := &conn{options: &o, status: ws.StatusNormalClosure}
			return c.Accept(c, below, accept)
		}
	}
}

type conn struct {
	layer.Base
	options *Options

	partial    layer.Buffer // the start of the request, of a frame's header or of a control frame
	unread     int64        // payload bytes of the incoming data frame that are still to be read
	mask       [4]byte      // rotated to align with the next byte of that payload
	fragmented bool

	status    ws.StatusCode // the status for the close frame; 0 sends none
	unwritten int           // payload bytes of the outgoing frame that are still to be written
	pongs     layer.Buffer  // pongs that wait for the end of the outgoing frame
}

func (c *conn) OnData(p []byte) {
	if !c.InputEnded() && !c.Opened() {
		p = c.readRequest(p)
	}
	if c.InputEnded() || len(p) == 0 {
		return
	}
	payload, err := c.decode(p)
	c.sendPongs()
	c.Deliver(payload)
	if err != nil {
		c.partial.Reset()
		c.End(err)
	}
}

func (c *conn) OnWake() {
	c.sendPongs()
	c.Base.OnWake()
}

// PendingStep implements the method that layer.Base describes.
func (c *conn) PendingStep() string {
	if below := c.Base.PendingStep(); below != "" || c.Opened() {
		return below
	}
	return "the client has not sent a whole WebSocket request"
}

func layerError(err error) error { return &netio.LayerError{Layer: "WebSocket", Err: err} }
