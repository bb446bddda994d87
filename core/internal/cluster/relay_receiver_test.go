package cluster

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestABrokenLinkDelaysOnlyOneBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, p := &Node{Config: Config{Heartbeat: time.Second}}, new(peer)
		p.receiver.init()
		began := time.Now()
		for offset := range uint64(10) {
			n.awaitRelayed(p, 1, offset+1)
		}
		if waited := time.Since(began); waited != 2*n.Heartbeat {
			t.Errorf("ten batches have waited for %v of simulated time", waited)
		}
	})
}
