//go:build race

package broker

// The race detector is too slow for them all. These two have both drivers of sockets, and every
// goroutine that a layer starts.
func init() { protocolTransports = []string{"netpoll", "uring/wss"} }
