package netpoll

import (
	"reflect"
	"syscall"
	"unsafe"

	"github.com/cloudwego/netpoll"
)

// This file holds all the code that depends on netpoll's internals. A test fails if an upgrade of
// netpoll changes them.

// openPoll makes a poller. netpoll exports the Poll type but no way to get one.
//
//go:linkname openPoll github.com/cloudwego/netpoll.openPoll
func openPoll() (netpoll.Poll, error)

// newPoller creates a poller that child processes, such as plugins, do not inherit. netpoll itself
// opens its epoll and its eventfd without close-on-exec.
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

// maxBatch limits the number of events that are handled before the queued writes run.
const maxBatch = 512

// batchHooks are called around each batch of events.
type batchHooks struct {
	before func()
	after  func(events int)
	// next may wait for the next batch in netpoll's place, and put up to most events at the given address. It returns
	// their number, or 0 to leave the wait to netpoll.
	next func(epoll int, events unsafe.Pointer, most int) int
}

// wrapBatches makes the poller call the hooks. It reports false if the poller does not allow that, as on kqueue.
func wrapBatches(p netpoll.Poll, hooks batchHooks) bool {
	fields := reflect.ValueOf(p).Elem()
	handlerField, resetField, fdField := fields.FieldByName("Handler"), fields.FieldByName("Reset"), fields.FieldByName("fd")
	if !handlerField.IsValid() || !resetField.IsValid() || !fdField.CanInt() {
		return false
	}
	t := handlerField.Type()
	reset, ok := resetField.Addr().Interface().(*func(events, vectors int))
	if !ok || t.NumIn() != 1 || t.In(0).Kind() != reflect.Slice || t.NumOut() != 1 || t.Out(0).Kind() != reflect.Bool {
		return false
	}

	// The events' type is unexported. The wrong element type is harmless, because the elements are
	// not accessed here.
	handler := (*func([]byte) bool)(handlerField.Addr().UnsafePointer())
	dispatch, epoll := *handler, int(fdField.Int())
	*handler = func(events []byte) (closed bool) {
		for len(events) > 0 {
			hooks.before()
			if dispatch(events) {
				return true
			}
			hooks.after(len(events))
			if len(events) == cap(events) { // netpoll may want to enlarge the batch
				break
			}
			events = events[:hooks.next(epoll, unsafe.Pointer(unsafe.SliceData(events)), cap(events))]
		}
		return false
	}

	// netpoll calls Reset to double the batch size whenever a batch was full. Reset also gives each
	// event 1.3 KB of I/O vectors, which this driver does not need, because it does its own reads.
	grow := *reset
	*reset = func(events, _ int) {
		if events <= maxBatch {
			grow(events, 0)
		}
	}
	return true
}
