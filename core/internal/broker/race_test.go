//go:build race

package broker

// Running every transport under the race detector takes too long. These two cover both socket drivers, and every
// goroutine that a layer starts.
func init() { protocolTransports = []string{"netpoll", "uring/wss"} }
