package store

import "time"

// A commit costs about as much CPU time as routing fifty messages. If records arrive steadily, and faster than the disk
// syncs, the committer would sync without a pause, for a few records each time. So it lingers before such a commit, and
// lets more records join.
//
// That only slows down publishers who wait for their acknowledgements before they send more. The committer notices them
// because the records stop coming, and then lingers more and more rarely.

const (
	// maxLingerWeight is the weight from which a batch is worth its commit.
	maxLingerWeight = 16 << 10
	// maxLingerBackoff is the most commits that pass between two attempts to linger.
	maxLingerBackoff = 1024
)

type lingerer struct {
	// duration is how long to linger. It may be 0.
	duration time.Duration
	// skip counts down the commits without lingering, from backoff.
	skip, backoff int
}

// afterCommit lingers if the next batch is due already, and is small. took is how long the last commit has taken.
func (l *lingerer) afterCommit(j *journal, took time.Duration) {
	if l.skip > 0 {
		l.skip--
		return
	}
	before, due := j.openBatch()
	if !due || before >= maxLingerWeight || took >= l.duration {
		return
	}
	time.Sleep(l.duration)
	after, _ := j.openBatch()
	// The load is steady if records have kept coming at a third of the rate that they had during the commit.
	if steady := 3*time.Duration(after-before)*took >= time.Duration(before)*l.duration; steady {
		l.backoff /= 2
	} else {
		l.backoff = min(2*l.backoff+1, maxLingerBackoff)
		l.skip = l.backoff
	}
}

// openBatch returns the weight of the open batch, and whether it is due.
func (j *journal) openBatch() (weight int, due bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.open.weight, j.due && !j.stopping
}
