package cluster

import (
	"errors"
	"syscall"
)

// repairBeats is how many heartbeat intervals pass before each attempt at a repair. The delay also gives the stopped
// copy of the log time to close its files.
const repairBeats = 12

// repairLoop restarts this node's copy of the log whenever that copy has stopped, which a single failed write can
// cause. Without a repair the cluster would continue with one copy fewer, and could not survive another failure. The
// loop returns a *Fatal if no repair is possible, and nil when the node stops.
func (n *Node) repairLoop() error {
	for n.sleepBeats(n.ctx, 1) {
		fault := n.Transport.Fault()
		if fault == nil {
			continue
		}
		n.Logger.Error("this node cannot write the journal", "cause", fault)
		for ; fault != nil; fault = n.Transport.Repair() {
			if _, fatal := errors.AsType[*Fatal](fault); fatal {
				return fault
			}
			n.fault.Store(new(fault))
			for range repairBeats {
				if errors.Is(fault, syscall.ENOSPC) || errors.Is(fault, syscall.EDQUOT) {
					n.store.NoteNoSpace() // repeated, because the store remembers a shortage only briefly
				}
				if !n.sleepBeats(n.ctx, 1) {
					return nil
				}
			}
		}
		n.fault.Store(nil)
		n.Logger.Info("this node writes the journal again")
	}
	return nil
}

// Fault returns why this node's copy of the log has stopped, or nil. The node may still be serving clients meanwhile.
func (n *Node) Fault() error {
	if fault := n.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}
