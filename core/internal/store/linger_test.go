package store

import (
	"testing"
	"testing/synctest"
	"time"
)

// countCommits runs a committer whose commits take 250 µs, for a second, and returns how many it has made. committed is
// called after each.
func countCommits(j *journal, committed func()) (commits int) {
	l := lingerer{duration: 2 * time.Millisecond}
	var taken journalBatch
	for end := time.Now().Add(time.Second); time.Now().Before(end) && j.take(&taken, true); commits++ {
		const took = 250 * time.Microsecond
		time.Sleep(took)
		committed()
		l.afterCommit(j, took)
	}
	return commits
}

func TestASteadyLoadGetsFewCommits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var j journal
		j.init()
		go func() {
			for range 11_000 {
				j.Append(emptyFrame{})
				time.Sleep(100 * time.Microsecond)
			}
		}()
		if commits := countCommits(&j, func() {}); commits > 500 {
			t.Errorf("%d commits", commits)
		}
		time.Sleep(time.Second)
	})
}

func TestPublishersThatWaitForTheirCommitsAreHardlyDelayed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var j journal
		j.init()
		j.Append(emptyFrame{})
		if commits := countCommits(&j, func() { j.Append(emptyFrame{}) }); commits < 3800 {
			t.Errorf("%d commits of 4000", commits)
		}
	})
}
