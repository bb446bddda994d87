// Package websocket is the layer for the server's side of WebSocket (RFC 6455). It accepts an
// upgrade on any path, and carries one stream of bytes in binary frames, whatever their bounds.
// It has no extensions.
package websocket

import (
	"github.com/gobwas/ws"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

// Options configures the layer.
type Options struct {
	// Subprotocols is what the handlers speak. The first of a client's offers that is among them
	// is chosen. A client that offers none is accepted, and one that offers only others is refused.
	// With an empty list, offers are ignored.
	Subprotocols []string
	// Origin reports whether pages of an origin may connect. It runs on the event loops, and only
	// for requests with an Origin header, which browsers always send. Nil allows all.
	Origin func(origin string) bool
}

// Layer returns the layer. A client's close frame is io.EOF to the handler. The answer follows the
// handler's last bytes, when it calls CloseWrite or Close.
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
	unread     int64        // what is left of the payload of the data frame that is coming in
	mask       [4]byte      // turned to fit the next byte of that payload
	fragmented bool

	status ws.StatusCode // for the close frame; 0 for one without
	owed   int           // what is left of the payload of the frame that is going out
	pongs  layer.Buffer  // frames that wait for the end of that one
}

func (c *conn) OnData(p []byte) {
	if !c.Ended() && !c.Opened() {
		p = c.readRequest(p)
	}
	if c.Ended() || len(p) == 0 {
		return
	}
	payload, err := c.decode(p)
	c.sendPongs()
	if c.Deliver(payload); err != nil {
		c.partial.Reset()
		c.End(err)
	}
}

func (c *conn) OnWake() {
	c.sendPongs()
	c.Base.OnWake()
}

func layerError(err error) error { return &netio.LayerError{Layer: "WebSocket", Err: err} }
