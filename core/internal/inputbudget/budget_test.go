package inputbudget

import (
	"testing"

	"github.com/weirmq/weir/core/internal/store"
)

func TestASmallReservationDoesNotWaitBehindLargeOnes(t *testing.T) {
	t.Parallel()
	b, nobody := Budget{Limit: 64 << 20}, store.WakeFunc(func() {})
	b.Charge(40 << 20)
	var granted []*Reservation
	for size := 8 << 20; size >= 1<<20; size /= 2 {
		granted = append(granted, b.Reserve(size, nobody))
	}
	overcommitted, oldest := b.Reserve(15<<20, nobody), b.Reserve(15<<20, nobody)
	small, newest := b.Reserve(1<<20, nobody), b.Reserve(15<<20, nobody)
	if overcommitted.Waiting() || !small.Waiting() {
		t.Fatal("the first request that does not fit must be granted, and no other")
	}
	b.Release(granted[0])
	if small.Waiting() || !oldest.Waiting() {
		t.Error("the room did not go to the request that fits")
	}
	b.Release(overcommitted)
	if newest.Waiting() || !oldest.Waiting() {
		t.Error("the second overcommitment did not go to the newest request")
	}
	b.Release(newest)
	if oldest.Waiting() {
		t.Error("the third overcommitment did not go to the oldest request")
	}
}
