package wheel

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

type alarm struct {
	Timer
	at    time.Duration // 0 while not set
	fired bool
}

func (a *alarm) OnTimer() { a.fired = true }

func TestTimersFireWithinATickAndNeverEarly(t *testing.T) {
	spans := rapid.Map(rapid.OneOf(rapid.Int64Range(1, int64(4*Tick)), rapid.Int64Range(1, int64(3*slots*Tick))), func(n int64) time.Duration { return time.Duration(n) })
	rapid.Check(t, func(t *rapid.T) {
		w, alarms, now := new(Wheel), make([]alarm, 8), time.Duration(0)
		pick := func(t *rapid.T) *alarm { return &alarms[rapid.IntRange(0, len(alarms)-1).Draw(t, "alarm")] }
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				a := pick(t)
				a.at = now + spans.Draw(t, "in")
				w.Set(a, a.at)
			},
			"stop": func(t *rapid.T) {
				a := pick(t)
				a.at = 0
				w.Stop(a)
			},
			"advance": func(t *rapid.T) {
				now += spans.Draw(t, "by")
				w.Advance(now)
				for i := range alarms {
					a := &alarms[i]
					if a.fired && (a.at == 0 || a.at > now) || !a.fired && a.at != 0 && a.at+Tick <= now {
						t.Fatalf("at %v, the alarm for %v: fired %v", now, a.at, a.fired)
					}
					if a.fired {
						a.at, a.fired = 0, false
					}
				}
			},
		})
	})
}
