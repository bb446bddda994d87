package e2e

import (
	"flag"
	"math/rand/v2"
	"os"
	"syscall"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

var faultCount = flag.Int("faults", 7, "how many faults each Test…UnderFaults injects")

const (
	// messagesPerFault is how many more messages each feed sends before a fault.
	messagesPerFault = 40
	// maxBytesBeforeFault is the most bytes that cross the link between two faults.
	maxBytesBeforeFault = 400 << 10
	// shortKeepAlive lets a bridge give up on a stalled connection before the longer stalls end.
	shortKeepAlive = `keepalive = "1s"`
)

// fault breaks something, and returns once it has repaired that.
type fault func()

// faultDuration returns how long a fault lasts. Only a long run has faults that outlast a bridge's keep alive.
func faultDuration() time.Duration {
	if *faultCount >= 50 && rand.IntN(8) == 0 {
		return rand.N(6 * time.Second)
	}
	return rand.N(200 * time.Millisecond)
}

func killWeir(w *weirBroker) fault {
	return func() {
		w.Kill()
		w.Start()
	}
}

// pauseProcess stalls a process that the test has started.
func (l *connectorLoad) pauseProcess(process func() *os.Process) fault {
	return func() {
		Must(l.t, process().Signal(syscall.SIGSTOP))
		time.Sleep(faultDuration())
		Must(l.t, process().Signal(syscall.SIGCONT))
	}
}

func linkFaults(link *linkProxy) []fault {
	stall := func() {
		link.stalled.Store(true)
		time.Sleep(faultDuration())
		link.stalled.Store(false)
	}
	cut := func() {
		link.cut()
		time.Sleep(faultDuration())
		link.restore()
	}
	return []fault{stall, cut, func() { link.cutCallerOnly(3 * faultDuration()) }}
}

// injectFaults injects faults while messages cross a link, and then finishes the load. The link's own faults are added to the
// others. They come in a random order, but each comes once before any comes again.
func (l *connectorLoad) injectFaults(link *linkProxy, others ...fault) {
	l.t.Helper()
	faults := append(linkFaults(link), others...)
	for n := 0; n < *faultCount && !l.t.Failed(); n++ {
		if n%len(faults) == 0 {
			rand.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		}
		l.awaitTraffic(link)
		faults[n%len(faults)]()
	}
	l.finish()
}

// awaitTraffic lets the feeds send more messages, and returns when a random part of those has crossed the link.
func (l *connectorLoad) awaitTraffic(link *linkProxy) {
	l.t.Helper()
	goal := link.forwarded.Load() + 4<<10 + rand.Int64N(maxBytesBeforeFault)
	l.quota.Add(messagesPerFault)
	for began, polls := time.Now(), 1; link.forwarded.Load() < goal && !l.t.Failed(); polls++ {
		if time.Since(began) > 2*Patience {
			l.t.Fatal("the connector does not resume")
		}
		if polls%20 == 0 { // the messages so far may have been too small
			l.quota.Add(1)
		}
		time.Sleep(time.Millisecond)
	}
}
