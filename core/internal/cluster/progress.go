package cluster

import (
	"context"
	"sync"
	"sync/atomic"
)

// progress tells other goroutines how far this node has applied the log. Its numbers are sequence numbers of entries.
type progress struct {
	// applying is the last entry that was committed to the store. applied follows it once the host has been told of
	// that entry. fence is the entry that all relayed messages must follow; see Node.Fence.
	applied, applying, fence atomic.Uint64
	// resume is a copy of position.resume. synced is the value that resume had before the last fsync, so this node does
	// not need the entries before synced even after a power loss.
	resume, synced atomic.Uint64

	// mu guards changed and awaited. If awaited is set, a goroutine is waiting, and the next update closes changed.
	mu      sync.Mutex
	changed chan struct{}
	awaited bool
}

// update sets the position, and wakes the goroutines that wait in await.
func (p *progress) update(pos position) {
	p.resume.Store(pos.resume)
	p.applied.Store(pos.applied)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.awaited {
		close(p.changed)
		p.changed, p.awaited = make(chan struct{}), false
	}
}

// await waits until the entry at seq has been applied. It returns false if ctx ends first.
func (p *progress) await(ctx context.Context, seq uint64) bool {
	for {
		p.mu.Lock()
		changed, reached := p.changed, p.applied.Load() >= seq
		p.awaited = p.awaited || !reached
		p.mu.Unlock()
		if reached {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}
