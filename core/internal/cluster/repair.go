package cluster

import (
	"errors"
	"syscall"
)

// repairBeats is the beats before each attempt at a repair. It also lets the copy that has stopped close its files.
const repairBeats = 12

// repairLoop starts the node's copy of the log again when it has stopped, as it does at one failed write. The
// others would go on without it, and so could not outlive another failure. It returns only a *Fatal.
func (n *Node) repairLoop() error {
	for n.sleep(n.ctx, 1) {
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
					n.store.NoteNoSpace() // which it soon forgets
				}
				if !n.sleep(n.ctx, 1) {
					return nil
				}
			}
		}
		n.fault.Store(nil)
		n.Logger.Info("this node writes the journal again")
	}
	return nil
}

// Fault returns why the node's copy of the log has stopped, or nil. The node may be serving all the same.
func (n *Node) Fault() error {
	if fault := n.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}
