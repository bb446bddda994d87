package uring_test

import (
	"net"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/netio/internal/fdtest"
	"github.com/weirmq/weir/netio/internal/socket"
	"github.com/weirmq/weir/netio/uring"
)

// hold blocks the loop until release is called.
func (r *rig) hold() (release func()) {
	holding, released := make(chan struct{}), make(chan struct{})
	r.tasks <- func() { close(holding); <-released }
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
		r.must(err)
		if r.next().RemoteAddr().String() != c.LocalAddr().String() {
			r.Errorf("the peer is not %v", c.LocalAddr())
		}
	}
}

func TestNearTheLimitConnectionsAreAcceptedInSmallBatches(t *testing.T) {
	fdtest.Limit(t, 128)
	r := newRig(t, "tcp")
	e := r.connect()
	r.await("the accept cannot take the whole backlog", func() bool { return !e.state().Multishot })
	if e.RemoteAddr().String() != e.client.LocalAddr().String() {
		r.Errorf("the peer is %v, want %v", e.RemoteAddr(), e.client.LocalAddr())
	}
}

func TestAMultishotAcceptGoesOnAfterDescriptorsRanOut(t *testing.T) {
	r := newRig(t, "tcp")
	release := r.hold() // so that the new listener's accept starts under the low limit, and keeps that limit
	r.listen("tcp", "127.0.0.1:0")
	r.dial()
	fdtest.Limit(t, 256)
	free := fdtest.Exhaust(t)
	release()
	select {
	case <-r.accepted:
		r.Error("a connection was accepted without a descriptor")
	case <-time.After(2 * socket.AcceptRetryDelay):
	}
	free()
	r.next()
}

func TestAnIdleListenerHeedsTheConnectionsOfAnother(t *testing.T) {
	fdtest.Limit(t, 256) // 64 connections then count as near the limit
	r := newRig(t, "tcp")
	usable := uring.AssumeBacklog(r.control.Conn, 16)
	r.connect()
	r.await("the first listener has a multishot accept", func() bool { return r.control.state().Multishot == usable })
	r.listen("tcp", "127.0.0.1:0")
	r.connectMany(64 - 16)
	r.await("the first listener cannot take its whole backlog", func() bool { return !r.control.state().Multishot })
}
