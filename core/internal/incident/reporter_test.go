package incident

import (
	"log/slog"
	"testing"
	"time"
)

func TestEveryKindIsMutedForOneReceiverOnItsOwn(t *testing.T) {
	r := StartReporter(slog.New(slog.DiscardHandler), time.Now)
	defer r.Stop()
	var mute Mute
	for period := range 2 {
		r.Tick(time.Duration(period) * MuteTime)
		for kind := range kindCount {
			if first, second := r.unmuted(&mute, kind), r.unmuted(&mute, kind); !first || second {
				t.Errorf("in period %d, %s is logged at first: %v, and again: %v", period, kind.Name(), first, second)
			}
		}
	}
}
