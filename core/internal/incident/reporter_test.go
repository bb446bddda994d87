package incident

import (
	"fmt"
	"log/slog"
	"strings"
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

func TestOneClientDoesNotSuppressTheLinesAboutOthers(t *testing.T) {
	var log strings.Builder
	r := StartReporter(slog.New(slog.NewTextHandler(&log, nil)), time.Now)
	for port := range 1000 {
		r.Report(BadPacket, "", Text("client", "flooder"), slog.String("remote", fmt.Sprint("192.0.2.1:", port)))
	}
	r.Report(BadPacket, "", Text("client", "neighbor"), slog.String("remote", "192.0.2.1:1"))
	r.Report(BadPacket, "", slog.String("remote", "192.0.2.2:1"))
	r.Stop()
	for part, want := range map[string]int{"client=flooder": 200, "client=neighbor": 1, "remote=192.0.2.2": 1} {
		if got := strings.Count(log.String(), part); got != want {
			t.Errorf("%d lines have %s, want %d", got, part, want)
		}
	}
}
