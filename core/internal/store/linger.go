package store

import "time"

// A commit costs about as much CPU time as routing fifty messages. If records arrive steadily, and faster than the disk
// syncs, the committer would sync without a pause, for a few records each time. So it lingers before such a commit, and
// lets more records join.
//
// That only slows down publishers who wait for their acknowledgements before they send more. The committer notices them
// because the records stop coming, and then lingers more and more rarely.

// maxLingerBackoff is the most commits that pass between two attempts to linger.
const maxLingerBackoff = 1024

type lingerer struct {
	// most is the longest time to linger, or 0.
	most time.Duration
	// skip counts down the commits without lingering, from backoff.
	skip, backoff int
}

// afterCommit lingers if the next batch is due already, and is small.
func (l *lingerer) afterCommit(j *journal) {
	if l.skip > 0 {
		l.skip--
		return
	}
	var weights [3]int
	for i := range weights {
		weight, due := j.openBatch()
		if l.most == 0 || !due || weight >= maxDeferred {
			return
		}
		weights[i] = weight
		if i < len(weights)-1 {
			time.Sleep(l.most / 2)
		}
	}
	if firstHalf, secondHalf := weights[1]-weights[0], weights[2]-weights[1]; 4*secondHalf > firstHalf {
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
