package netpoll

import (
	"reflect"
	"syscall"
	_ "unsafe" // for go:linkname

	"github.com/cloudwego/netpoll"
)

// This file holds all that depends on netpoll's internals. A test fails if an upgrade
// moves them.

// openPoll makes a poller. netpoll exports the Poll type but no way to get one.
//
//go:linkname openPoll github.com/cloudwego/netpoll.openPoll
func openPoll() (netpoll.Poll, error)

// newPoller keeps the poller from child processes, such as plugins. netpoll opens its epoll and its
// eventfd without close-on-exec.
func newPoller() (netpoll.Poll, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	p, err := openPoll()
	if err != nil {
		return nil, err
	}
	fields := reflect.ValueOf(p).Elem()
	if fd := fields.FieldByName("fd"); fd.CanInt() {
		syscall.CloseOnExec(int(fd.Int()))
	}
	if op := fields.FieldByName("wop"); op.IsValid() && op.Type() == reflect.TypeFor[*netpoll.FDOperator]() {
		syscall.CloseOnExec((*netpoll.FDOperator)(op.UnsafePointer()).FD)
	}
	return p, nil
}

// maxBatch bounds the events handled between two flushes.
const maxBatch = 512

// hookBatches makes the poller call before and after around each batch of events. It
// reports false where the poller has no such seam, as on kqueue.
func hookBatches(p netpoll.Poll, before func(), after func(events int)) bool {
	fields := reflect.ValueOf(p).Elem()
	handlerField, resetField := fields.FieldByName("Handler"), fields.FieldByName("Reset")
	if !handlerField.IsValid() || !resetField.IsValid() {
		return false
	}
	t := handlerField.Type()
	reset, ok := resetField.Addr().Interface().(*func(events, vectors int))
	if !ok || t.NumIn() != 1 || t.In(0).Kind() != reflect.Slice || t.NumOut() != 1 || t.Out(0).Kind() != reflect.Bool {
		return false
	}

	// The events' type is private, but the slice only passes through.
	handler := (*func([]byte) bool)(handlerField.Addr().UnsafePointer())
	dispatch := *handler
	*handler = func(events []byte) (closed bool) {
		before()
		if closed = dispatch(events); !closed {
			after(len(events))
		}
		return closed
	}

	// Reset doubles the batch whenever it was full, and gives each event 1.3 KB of I/O
	// vectors, which operators that read for themselves do not use.
	grow := *reset
	*reset = func(events, _ int) {
		if events <= maxBatch {
			grow(events, 0)
		}
	}
	return true
}
