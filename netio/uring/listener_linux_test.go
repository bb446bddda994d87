package uring_test

import (
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/weirmq/weir/netio/internal/socket"
)

// limitFiles sets the process's limit on open files until the test ends.
func limitFiles(t *testing.T, n uint64) {
	t.Helper()
	var old syscall.Rlimit
	set := func(limit syscall.Rlimit) {
		if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
			t.Fatal(err)
		}
	}
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &old); err != nil {
		t.Fatal(err)
	}
	set(syscall.Rlimit{Cur: n, Max: old.Max})
	t.Cleanup(func() { set(old) })
}

// hold stops the loop until release.
func (r *rig) hold() (release func()) {
	holding, released := make(chan struct{}), make(chan struct{})
	r.orders <- func() { close(holding); <-released }
	r.control.Wake()
	<-holding
	release = sync.OnceFunc(func() { close(released) })
	r.Cleanup(release)
	return release
}

func TestThePeersAddressOutlivesAReset(t *testing.T) {
	r := newRig(t, "tcp")
	for _, host := range []string{"127.0.0.1", "::1"} {
		probe, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
		if err != nil && host == "::1" {
			t.Log("no IPv6 on this machine:", err)
			continue
		}
		r.must(err)
		r.must(probe.Close())
		r.listen("tcp", net.JoinHostPort(host, "0"))
		release, c := r.hold(), r.dial()
		err = reset(c)
		release()
		if r.must(err); r.next().RemoteAddr().String() != c.LocalAddr().String() {
			r.Errorf("the peer is not %v", c.LocalAddr())
		}
	}
}

func TestNearTheLimitCallersAreAcceptedInSmallBatches(t *testing.T) {
	limitFiles(t, 128)
	r := newRig(t, "tcp")
	e := r.connect()
	r.await("the accept cannot take the whole backlog", func() bool { return !e.state().Multishot })
	if e.RemoteAddr().String() != e.client.LocalAddr().String() {
		r.Errorf("the peer is %v, want %v", e.RemoteAddr(), e.client.LocalAddr())
	}
}

func TestAcceptingGoesOnAfterDescriptorsRanOut(t *testing.T) {
	r := newRig(t, "tcp")
	release := r.hold() // so that the new listener's accept begins under the low limit, which it keeps
	var files []*os.File
	r.listen("tcp", "127.0.0.1:0")
	r.dial()
	limitFiles(t, 256)
	for f, err := os.Open(os.DevNull); err == nil; f, err = os.Open(os.DevNull) {
		files = append(files, f)
	}
	release()
	select {
	case <-r.accepted:
		r.Error("a connection was accepted without a descriptor")
	case <-time.After(2 * socket.AcceptRest):
	}
	for _, f := range files {
		r.must(f.Close())
	}
	r.next()
}
