package netio_test

import (
	"testing"
)

func TestLimitedReadsLeaveInputInTheSocket(t *testing.T) {
	const limit, total = 4 << 10, 1 << 20
	eachStack(t, func(r *rig) {
		limiter, ok := r.Driver.(interface{ LimitReads(int) })
		if ok == (r.network == "memory") {
			r.Fatalf("whether it can limit reads is %v", ok)
		}
		if !ok {
			return
		}
		p, c := r.serveScripted(func(*scripted) {})
		largest, seen := 0, 0
		p.do(func() { p.onData = func() { largest, seen = max(largest, len(p.got)-seen), len(p.got) } })
		send := func(upTo int) {
			_, err := c.Write(make([]byte, total))
			r.must(err)
			p.await("all has come", func() bool { return len(p.got) == upTo })
		}
		limiter.LimitReads(limit)
		send(total)
		if largest > limit+16<<10 { // TLS delivers a whole record
			r.Errorf("%d bytes came at once", largest)
		}
		limiter.LimitReads(0)
		send(2 * total)
	})
}
