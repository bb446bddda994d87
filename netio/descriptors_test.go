package netio_test

import (
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/fdtest"
)

// eachDriver runs a test on one loop of each driver of sockets, without layers.
func eachDriver(t *testing.T, test func(*rig)) {
	t.Helper()
	for _, name := range mqtttest.Drivers {
		t.Run(name, func(t *testing.T) {
			r := &rig{T: t, Driver: mqtttest.StartDriver(t, name, 1), transport: mqtttest.NewTransport(t, ""), network: "tcp", address: "127.0.0.1:0"}
			r.connect = func(address string) (net.Conn, error) { return net.Dial("tcp", address) }
			t.Cleanup(func() { r.must(r.Close()) })
			test(r)
		})
	}
}

// hold blocks the loop until release is called.
func (r *rig) hold(p *scripted) (release func()) {
	holding, released := make(chan struct{}), make(chan struct{})
	p.tasks <- func() { close(holding); <-released }
	p.Wake()
	<-holding
	release = sync.OnceFunc(func() { close(released) })
	r.Cleanup(release)
	return release
}

// serveAnother serves at a new address.
func (r *rig) serveAnother(accept func(netio.Conn) netio.Handler) {
	r.address = "127.0.0.1:0"
	r.serve(accept)
}

func (r *rig) processorTime() time.Duration {
	var usage syscall.Rusage
	r.must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func TestWithoutDescriptorsAListenerWaitsAndThenAccepts(t *testing.T) {
	const watched = 300 * time.Millisecond
	eachDriver(t, func(r *rig) {
		fdtest.Limit(r, 256)
		p, _ := r.serveScripted(func(*scripted) {})
		accepted := make(chan netio.Conn, 1)
		r.serveAnother(func(c netio.Conn) netio.Handler {
			accepted <- c
			return newEcho(c)
		})
		release := r.hold(p)
		c := r.dial()
		free := fdtest.Exhaust(r)
		before := r.processorTime()
		release()
		select {
		case <-accepted:
			r.Error("a connection was accepted without a descriptor")
		case <-time.After(watched):
		}
		if used := r.processorTime() - before; used > watched/2 {
			r.Errorf("the loop spins: it used %v in %v", used, watched)
		}
		p.do(free)
		r.sendLast(c, "served")
		r.expectAll(c, []byte("served"))
	})
}

// selfWaking wakes itself for ever, which keeps its loop's queue busy as a fan-out does.
type selfWaking struct{ netio.Conn }

func (selfWaking) OnData([]byte) {}
func (selfWaking) OnEOF(error)   {}
func (r selfWaking) OnWake()     { r.Wake() }
func (selfWaking) OnClose()      {}

func TestRefusedConnectionsLeaveTheLastDescriptorsFree(t *testing.T) {
	const limit, admitted, callers = 300, 100, 120
	eachDriver(t, func(r *rig) {
		fdtest.Limit(r, limit)
		p, _ := r.serveScripted(func(*scripted) {})
		var count, most int // used only on the loop
		r.serveAnother(func(c netio.Conn) netio.Handler {
			count++
			if count > admitted {
				most = max(most, len(fdtest.Open(limit)))
				return nil
			}
			c.Wake()
			return selfWaking{c}
		})
		for range admitted {
			r.dial()
		}
		p.await("the first are admitted", func() bool { return count == admitted })
		release := r.hold(p)
		for range callers {
			r.must(r.dial().Close())
		}
		before := len(fdtest.Open(limit))
		release()
		p.await("the others are refused", func() bool { return count == admitted+callers })
		if most > before+8 {
			r.Errorf("they took %d descriptors of the last %d", most-before, limit-before)
		}
	})
}

func TestAChildProcessInheritsNoDescriptorOfADriver(t *testing.T) {
	const most = 1024
	before := fdtest.Open(most)
	eachDriver(t, func(r *rig) {
		r.serveScripted(func(*scripted) {})
		for _, fd := range fdtest.Open(most) {
			if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 && !slices.Contains(before, fd) {
				r.Errorf("descriptor %d stays open in a child", fd)
			}
		}
	})
}
