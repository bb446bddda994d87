package tls

import (
	"sync"

	"github.com/weirmq/weir/internal/fairqueue"
)

// processors is a semaphore that limits how many handshakes compute at a time. It serves the waiting
// handshakes round robin by their turnKey. Unlike the slots of package hookslots, it has no timeout and no
// reserved slot, since a step of a handshake is short and cannot hang.
type processors struct {
	mu      sync.Mutex
	idle    int
	waiting fairqueue.Queue[turnKey, chan struct{}]
}

// turnKey gives an address one turn for the first steps of its handshakes, and another for their
// later steps, so that a later step does not wait behind the address's new handshakes.
type turnKey struct {
	source    fairqueue.Source
	firstStep bool
}

// acquire waits for a processor. It reports false, and holds no processor, if cancel is closed.
func (p *processors) acquire(key turnKey, cancel <-chan struct{}) bool {
	if !p.wait(key, cancel) {
		return false
	}
	select {
	case <-cancel:
		p.release()
		return false
	default:
		return true
	}
}

// wait reports whether it has got a processor, which it may have even if cancel is closed.
func (p *processors) wait(key turnKey, cancel <-chan struct{}) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.idle > 0 {
		p.idle--
		return true
	}
	turn := make(chan struct{})
	ticket := p.waiting.Push(key, turn)
	p.mu.Unlock()
	select {
	case <-turn:
	case <-cancel:
	}
	p.mu.Lock()
	return !p.waiting.Remove(ticket)
}

func (p *processors) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if turn, ok := p.waiting.Pop(); ok {
		close(turn)
	} else {
		p.idle++
	}
}
