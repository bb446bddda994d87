// Package netpoll is the default driver: one cloudwego/netpoll poller (epoll or kqueue) a loop.
//
// It works with netpoll's pollers and descriptor operators, below its Connection type.
// A Connection has buffers of its own, reads without limit and blocks on a full socket;
// here a loop's connections share one read buffer, and reading can pause.
package netpoll

import (
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/socket"
)

// New starts a driver with the given number of event loops.
func New(loops int) (netio.Driver, error) {
	return socket.NewDriver(loops, func(seat *socket.Seat) (socket.Loop, error) { return startLoop(seat) })
}
