package netpoll

import (
	"time"

	"github.com/cloudwego/netpoll"

	"github.com/weirmq/weir/netio/internal/runqueue"
	"github.com/weirmq/weir/netio/internal/socket"
)

// listener is a loop's watch on a listening socket. That loop owns it.
type listener struct {
	*socket.Listener
	loop         *loop
	op           *netpoll.FDOperator // nil while resting
	rest, resume runqueue.Func
	restFor      time.Duration
	closed       bool
}

// Watch implements socket.Loop.
func (l *loop) Watch(s *socket.Listener) (stop func(), err error) {
	ln := &listener{Listener: s, loop: l}
	ln.rest.Do = func() {
		ln.unwatch()
		time.AfterFunc(ln.restFor, func() { l.queue.Push(&ln.resume) })
	}
	ln.resume.Do = func() {
		if ln.watch() != nil {
			ln.restFor = socket.AcceptRest
			ln.rest.Do()
		}
	}
	if err := l.call(ln.watch); err != nil {
		ln.stop()
		return nil, err
	}
	return ln.stop, nil
}

func (ln *listener) watch() error {
	if ln.closed || ln.op != nil {
		return nil
	}
	ln.op = ln.loop.poll.Alloc()
	ln.op.FD, ln.op.OnRead = ln.FD, ln.onReadable
	return ln.op.Control(netpoll.PollReadable)
}

func (ln *listener) unwatch() {
	if ln.op != nil {
		_ = ln.op.Control(netpoll.PollDetach) // fails only if it was not registered
		ln.op.Free()
		ln.op = nil
	}
}

func (ln *listener) onReadable(netpoll.Poll) error {
	if rest := ln.AcceptWaiting(); rest > 0 {
		ln.restFor = rest
		ln.loop.queue.Push(&ln.rest)
	}
	return nil
}

func (ln *listener) stop() {
	_ = ln.loop.call(func() error {
		ln.closed = true
		ln.unwatch()
		return nil
	})
}
