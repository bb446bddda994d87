package netpoll

import (
	"time"

	"github.com/cloudwego/netpoll"

	"github.com/weirmq/weir/netio/internal/runqueue"
	"github.com/weirmq/weir/netio/internal/socket"
)

// listener polls a listening socket on one loop. Only that loop may use it.
type listener struct {
	*socket.Listener
	loop            *loop
	op              *netpoll.FDOperator // nil while accepting is suspended
	suspend, resume runqueue.Func
	suspendFor      time.Duration
	closed          bool
}

// Watch implements socket.Loop.
func (l *loop) Watch(s *socket.Listener) (stop func(), err error) {
	ln := &listener{Listener: s, loop: l}
	ln.suspend.Do = func() {
		ln.unwatch()
		time.AfterFunc(ln.suspendFor, func() { l.queue.Push(&ln.resume) })
	}
	ln.resume.Do = func() {
		if ln.watch() != nil {
			ln.suspendFor = socket.AcceptRetryDelay
			ln.suspend.Do()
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
		_ = ln.op.Control(netpoll.PollDetach) // fails only if the operator was not registered
		ln.loop.free(ln.op)
		ln.op = nil
	}
}

func (ln *listener) onReadable(netpoll.Poll) error {
	if delay := ln.AcceptWaiting(); delay > 0 {
		ln.suspendFor = delay
		ln.loop.queue.Push(&ln.suspend)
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
