package servecmd

import (
	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/netpoll"
	"github.com/weirmq/weir/netio/uring"
)

// startDriver starts the I/O driver that the settings name. It falls back to netpoll if io_uring cannot start.
func (s *server) startDriver() (d netio.Driver, err error) {
	loops := int(s.initial.EventLoops)
	if loops == 0 {
		loops = cores.Count()
	}
	s.io = string(s.initial.IO)
	if s.io == "uring" {
		if d, s.ioFallback = uring.New(loops); s.ioFallback == nil {
			return d, nil
		}
	}
	s.io = "netpoll"
	return netpoll.New(loops)
}
