package process

import "testing"

func TestWatchdog(t *testing.T) {
	for _, tc := range []struct {
		name              string
		pongs, answers    bool
		stuck, concurrent int
		size              int
		killed            bool
	}{
		{name: "idle", pongs: true, concurrent: 16},
		{name: "silent", concurrent: 16, killed: true},
		{name: "one slow call", pongs: true, stuck: 1, concurrent: 16},
		{name: "slow calls among quick ones", pongs: true, answers: true, stuck: 7, concurrent: 16},
		{name: "deadlocked", pongs: true, stuck: 3, concurrent: 16, killed: true},
		{name: "one hook deadlocked", pongs: true, answers: true, stuck: 8, concurrent: 16, killed: true},
		{name: "large slow calls", pongs: true, answers: true, stuck: 4, size: 16 << 20, concurrent: 1024},
		{name: "large calls pile up", pongs: true, answers: true, stuck: 5, size: 16 << 20, concurrent: 1024, killed: true},
		{name: "the only slot is stuck", pongs: true, stuck: 1, concurrent: 1, killed: true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			s := &session{pending: map[uint64]*batch{}}
			s.options.Concurrency, s.options.MaxBytes = tc.concurrent, 64<<20
			for id := range tc.stuck {
				s.pending[uint64(id)] = &batch{size: tc.size}
			}
			dog := watchdog{session: s}
			for tick := range 10 * timeoutTicks {
				s.responded.Store(tc.pongs)
				if tc.answers {
					s.answeredAt = s.ticks
				}
				if err := dog.tick(); (err != nil) != (tc.killed && tick >= timeoutTicks) {
					t.Fatalf("tick %d: %v", tick, err)
				}
			}
		})
	}
}
