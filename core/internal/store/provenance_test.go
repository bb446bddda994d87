package store

import (
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestAVeryLongClientIDIsNotStoredWithEachMessage(t *testing.T) {
	s := start(t, vfs.NewMem())
	m := message("t", 1).WithProvenance(Provenance{ID: 1, Publisher: "a" + strings.Repeat("é", 30_000)})
	s.commit(Session{Queue: 1}, &Publish{Message: m, RetainSeq: 1, Targets: []Target{{Queue: 1}}})
	s.checkpoint(t)
	queued, _, err := s.ReadQueue(1, 1, 1, 1)
	must(t, err)
	retained, _, err := s.ReadRetained(RetainedQuery{Filter: "t", RetainSeq: 1}, 1)
	must(t, err)
	own, _, err := s.ReadRetained(RetainedQuery{Filter: "t", RetainSeq: 1, Except: m.Publisher}, 1)
	if want := m.Publisher[:255]; queued[0].Message.Publisher != want || retained[0].Publisher != want || len(own) > 0 || err != nil {
		t.Errorf("%d and %d bytes; %d own messages: %v", len(queued[0].Message.Publisher), len(retained[0].Publisher), len(own), err)
	}
}
