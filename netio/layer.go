package netio

import "crypto/x509"

// Layer puts a protocol, such as TLS, between a driver's connections and their handlers. It takes
// the accept function of the handlers, and returns the one to listen with. From the socket up, the
// order is PROXY, TLS, WebSocket: proxy(tls(websocket(accept))).
//
// A handler is made as soon as the connection exists, so its time limit covers the layer's
// handshake. Its input begins after that; a failure comes through OnEOF, as a [*LayerError].
type Layer func(accept func(Conn) Handler) func(Conn) Handler

// LayerError is a peer's breach of a layer's protocol, or a layer's refusal of the peer.
type LayerError struct {
	// Layer is "TLS", "WebSocket" or "PROXY".
	Layer string
	Err   error
}

func (e *LayerError) Error() string { return e.Layer + ": " + e.Err.Error() }
func (e *LayerError) Unwrap() error { return e.Err }

// PeerCertificate returns the verified certificate of a connection's peer, or nil. It is for the
// handler's calls. A layer passes the question on through a method of the same name.
func PeerCertificate(c Conn) *x509.Certificate {
	if certified, ok := c.(interface{ PeerCertificate() *x509.Certificate }); ok {
		return certified.PeerCertificate()
	}
	return nil
}
