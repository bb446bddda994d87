package cluster

import "testing"

func TestANodeAloneTrimsOnlyALogThatIsNearlyFull(t *testing.T) {
	n, away := new(Node), &peer{name: "away"}
	away.beatsSinceHeard.Store(failureBeats)
	n.peers.all.Store(&[]*peer{away})
	n.roster.Store(&[]rosterEntry{{name: "self", active: true}, {name: "away", peer: away}})
	n.progress.synced.Store(7)
	for bytes, want := range map[uint64]uint64{70: 0, 80: 7} {
		if got := n.firstNeeded(LogInfo{Bytes: bytes, Limit: 100}); got != want {
			t.Errorf("at %d%% it trims up to %d, want %d", bytes, got, want)
		}
	}
}
