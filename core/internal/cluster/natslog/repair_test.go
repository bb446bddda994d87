package natslog

import (
	"errors"
	"log/slog"
	"syscall"
	"testing"

	"github.com/weirmq/weir/core/internal/cluster"
)

func TestFailedWritesAreClassified(t *testing.T) {
	for _, c := range []struct {
		line      string
		restarted bool
		shortage  error
		fatal     bool
	}{
		{line: "Filestore [S] Critical write error: write 1.blk: no space left on device", shortage: syscall.ENOSPC},
		{line: "RAFT [a - S] Critical write error: open tav.idx: too many open files", restarted: true, shortage: syscall.EMFILE},
		{line: "JetStream stream '$G > S' critical write error: write 1.blk: " + syscall.EDQUOT.Error(), shortage: syscall.EDQUOT},
		{line: "Filestore [S] Critical write error: sync 1.blk: no space left on device", fatal: true},
		{line: "Filestore [S] Critical write error: write 1.blk: input/output error", fatal: true},
		{line: "JetStream out of resources, will be DISABLED"},
		{line: "Filestore [S] Critical write error: open 1.blk: permission denied", restarted: true, fatal: true},
	} {
		log := newServerLog(slog.New(slog.DiscardHandler))
		log.Warnf("10.0.0.9:1 - rid:7 - Route Error %q", c.line) // a line that only quotes a peer is not a cause
		log.Errorf("%s", c.line)
		log.Errorf("RAFT [a - S] Critical write error: a consequence")
		if log.stoppedBy() != c.line {
			t.Errorf("the cause is %q, want %q", log.stoppedBy(), c.line)
		}
		err := classifyFault(c.line, c.restarted)
		if _, fatal := errors.AsType[*cluster.Fatal](err); fatal != c.fatal || !errors.Is(errors.Unwrap(err), c.shortage) {
			t.Errorf("%q gives %#v", c.line, err)
		}
	}
}
