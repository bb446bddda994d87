package store

import "testing"

func TestABurstOfDeletionsMakesNoCommitLongerButTheGarbageStaysBounded(t *testing.T) {
	const deletedPerCommit, keysPerQueue = 10_000, 3
	for commit, waiting := 0, 0; commit < 1000; commit++ {
		allowance := garbageAllowance(waiting, deletedPerCommit)
		if commit < 10 && allowance > cleanupBatch {
			t.Fatalf("commit %d removes %d keys", commit, allowance)
		}
		waiting = max(waiting-allowance/keysPerQueue, 0) + deletedPerCommit
		if waiting > maxGarbage+deletedPerCommit {
			t.Fatalf("%d queues are waiting after commit %d", waiting, commit)
		}
	}
}
