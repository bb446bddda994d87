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
	for period := range time.Duration(2) {
		r.Tick(period * MuteTime)
		for kind := range kindCount {
			if first, second := r.unmuted(&mute, kind), r.unmuted(&mute, kind); !first || second {
				t.Errorf("in period %d, %s is logged at first: %v, and again: %v", period, kind.Name(), first, second)
			}
		}
	}
}
