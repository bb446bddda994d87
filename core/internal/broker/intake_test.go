package broker

import (
	"testing"

	"github.com/weirmq/weir/core/internal/store"
)

func TestASmallTicketDoesNotWaitBehindLargeOnes(t *testing.T) {
	t.Parallel()
	in, nobody := intake{limit: 64 << 20}, store.WakeFunc(func() {})
	in.charge(40 << 20)
	var granted []*ticket
	for size := 8 << 20; size >= 1<<20; size /= 2 {
		granted = append(granted, in.request(size, nobody))
	}
	turn, oldest := in.request(15<<20, nobody), in.request(15<<20, nobody)
	small, newest := in.request(1<<20, nobody), in.request(15<<20, nobody)
	if turn.waiting.Load() || !small.waiting.Load() {
		t.Fatal("the first that does not fit is not alone in having the turn")
	}
	in.giveBack(granted[0])
	if small.waiting.Load() || !oldest.waiting.Load() {
		t.Error("the room did not go to the ticket that fits")
	}
	in.giveBack(turn)
	if newest.waiting.Load() || !oldest.waiting.Load() {
		t.Error("the second turn did not go to the newest")
	}
	in.giveBack(newest)
	if oldest.waiting.Load() {
		t.Error("the third turn did not go to the oldest")
	}
}
