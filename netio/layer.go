package netio

import "crypto/x509"

// Layer puts a protocol, such as TLS, between a driver's connections and their handlers. It takes
// the function that creates the handlers, and returns the function to pass to [Driver.Listen]. From
// the socket up, the order is PROXY, TLS, WebSocket: proxy(tls(websocket(accept))).
//
// A handler is created as soon as the connection exists, so the handler's own timeout covers the
// layer's handshake. The handler gets input only after the handshake. If the handshake fails, the
// handler's OnEOF gets a [*LayerError].
type Layer func(accept func(Conn) Handler) func(Conn) Handler

// LayerError says that a peer has violated a layer's protocol, or that a layer has refused the peer.
type LayerError struct {
	// Layer is "TLS", "WebSocket" or "PROXY".
	Layer string
	Err   error
}

func (e *LayerError) Error() string { return e.Layer + ": " + e.Err.Error() }
func (e *LayerError) Unwrap() error { return e.Err }

// PeerCertificate returns the verified certificate of a connection's peer, or nil. Call it only
// from the connection's handler. A layer supports it by having a method of the same name.
func PeerCertificate(c Conn) *x509.Certificate {
	if certified, ok := c.(interface{ PeerCertificate() *x509.Certificate }); ok {
		return certified.PeerCertificate()
	}
	return nil
}

// AllowsInsertion reports whether the handler may insert bytes among those that a Write has not taken,
// anywhere after the first of them. The broker then lets its answers overtake the messages of a slow
// reader. A driver or layer that allows this has a method of the same name.
func AllowsInsertion(c Conn) bool {
	allowing, ok := c.(interface{ AllowsInsertion() bool })
	return ok && allowing.AllowsInsertion()
}
