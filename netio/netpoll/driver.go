// Package netpoll is the default driver. Each event loop is one cloudwego/netpoll poller (epoll or kqueue).
//
// The driver uses netpoll's pollers and descriptor operators, but not its Connection type. A
// Connection has buffers of its own, reads without limit, and blocks on a full socket. Here, a
// loop's connections share one read buffer, and reading can be paused.
package netpoll

import (
	"runtime"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/socket"
)

// New starts a driver with the given number of event loops.
func New(loops int) (netio.Driver, error) {
	spareProcs := runtime.GOMAXPROCS(0) > loops
	return socket.NewDriver(loops, func(state *socket.LoopState) (socket.Loop, error) { return startLoop(state, spareProcs) })
}
