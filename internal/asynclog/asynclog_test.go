package asynclog

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// gatedLog is a log whose writes block until open is closed, and fail while broken is set.
type gatedLog struct {
	open   chan struct{}
	broken bool
	text   strings.Builder
}

func (g *gatedLog) Write(p []byte) (int, error) {
	<-g.open
	if g.broken {
		return 0, errors.New("broken")
	}
	return g.text.Write(p)
}

func startGated() (*Log, *gatedLog) {
	g := &gatedLog{open: make(chan struct{})}
	return Start(slog.New(slog.NewTextHandler(g, &slog.HandlerOptions{Level: slog.LevelDebug})), time.Now), g
}

func TestAStalledLogLosesLinesAndCountsThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, g := startGated()
		logger := l.Logger().With("with", 1)
		before, _ := Lost()
		logger.Info("first")
		synctest.Wait()
		for range maxLines {
			logger.Debug("detail")
		}
		for range maxLines {
			logger.Warn("warning")
		}
		close(g.open)
		l.Stop()
		text := g.text.String()
		if after, _ := Lost(); after-before != maxLines || strings.Count(text, fmt.Sprint("lost=", maxLines, "\n")) != 1 {
			t.Errorf("%d lines are counted as lost, and the log begins with %.300s", after-before, text)
		}
		if n := strings.Count(text, "msg=warning with=1\n"); n != maxLines-maxDebugLines {
			t.Errorf("the debug lines have left room for %d warnings", n)
		}
	})
}

func TestAFailedWriteIsCountedAsLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, g := startGated()
		g.broken = true
		close(g.open)
		l.Write(slog.LevelInfo, "first")
		synctest.Wait()
		g.broken = false
		l.Write(slog.LevelInfo, "second")
		l.Stop()
		if !strings.HasSuffix(g.text.String(), " lost=1\n") {
			t.Errorf("the log is:\n%s", &g.text)
		}
	})
}

func TestStopDoesNotWaitForAStalledLog(t *testing.T) {
	for stalledFor, want := range map[time.Duration]time.Duration{0: stallTimeout, time.Minute: 0} {
		synctest.Test(t, func(t *testing.T) {
			l, g := startGated()
			defer close(g.open)
			inner := Start(l.Logger(), time.Now)
			inner.Write(slog.LevelInfo, "line")
			time.Sleep(stalledFor)
			began := time.Now()
			inner.Stop()
			l.Stop()
			if waited := time.Since(began); waited != want {
				t.Errorf("after a stall of %v, Stop has waited for %v", stalledFor, waited)
			}
		})
	}
}

func TestAFloodLeavesLinesForOthers(t *testing.T) {
	for name, test := range map[string]struct {
		flooder      func(i int) string
		otherAddress string
		mostLines    int
	}{
		"one client id, at the address of the others": {func(int) string { return "flooder" }, "a", 200 + 600},
		"a new client id each time":                   {func(i int) string { return fmt.Sprint(i) }, "b", 2 * (200 + 600)},
	} {
		var limit Limit
		lines := 0
		for i := range 60_000 {
			uptime := time.Duration(i) * time.Millisecond
			if limit.TakeFor(test.flooder(i), "a", uptime) {
				lines++
			}
			if i%5000 != 4999 {
				continue
			}
			for range 5 {
				if !limit.TakeFor("other", test.otherAddress, uptime) {
					t.Fatalf("%s: a line about another client is suppressed at %v", name, uptime)
				}
			}
		}
		if lines > test.mostLines || len(limit.clients.subjects) > 500 {
			t.Errorf("%s: the flood has got %d lines, and %d client ids are kept", name, lines, len(limit.clients.subjects))
		}
	}
}
