package transport

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// caller writes more than a socket takes at once, and records the answer.
type caller struct {
	conn   Conn
	answer string
	closed error
}

const plenty = 8 << 20

func (c *caller) OnOpen()            { c.conn.Write(make([]byte, plenty)) }
func (c *caller) OnData(data []byte) { c.answer += string(data) }
func (*caller) OnDrain()             {}
func (c *caller) OnClose(err error)  { c.closed = err }

func TestLoopsUseTheSourcesInTurn(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer ln.Close()
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			_, _ = io.CopyN(io.Discard, conn, plenty)
			host, _, _ := net.SplitHostPort(conn.RemoteAddr().String())
			fmt.Fprint(conn, host)
			_ = conn.Close()
		}
	}()
	target, err := NewTarget(ln.Addr().String(), nil, "127.0.0.9,127.0.1.0/30")
	must(t, err)
	must(t, target.Resolve(t.Context()))
	var mu sync.Mutex
	mu.Lock()
	plain, err := newPlainLoop(target, &mu, 1)
	must(t, err)
	for _, loop := range []Loop{plain, newStreamLoop(target, &mu, 1)} {
		var seen []string
		for source := range 4 {
			c := new(caller)
			c.conn, err = loop.Dial(0, source, c)
			for must(t, err); c.closed == nil; {
				loop.Wait(time.Now().Add(time.Minute))
			}
			seen = append(seen, c.answer)
		}
		loop.Close()
		if !slices.Equal(seen, []string{"127.0.0.9", "127.0.1.1", "127.0.1.2", "127.0.0.9"}) {
			t.Errorf("%T: %v", loop, seen)
		}
	}
}

func TestAPollingLoopReturnsAtItsDeadlineOrWhenWoken(t *testing.T) {
	var mu sync.Mutex
	mu.Lock()
	loop, err := newPlainLoop(new(Target), &mu, 0)
	must(t, err)
	defer loop.Close()
	loop.PollBeforeDeadlines(2 * time.Hour)
	loop.Wake()
	slept := loop.Wait(time.Now().Add(time.Hour))
	if polled := loop.Polled(); polled <= 0 || polled != slept {
		t.Errorf("slept for %v, and polled for %v", slept, polled)
	}
	deadline := time.Now().Add(time.Millisecond)
	loop.Wait(deadline)
	if early := time.Until(deadline); early > 0 {
		t.Errorf("returned %v early", early)
	}
}

func TestLocalLimitsAreExplained(t *testing.T) {
	for errno, want := range map[syscall.Errno]string{syscall.EADDRNOTAVAIL: "--source", syscall.EMFILE: "ulimit -n"} {
		if err := explain(errno); !strings.Contains(err.Error(), want) {
			t.Error(err)
		}
	}
}
