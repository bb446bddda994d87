package store

import "testing"

func TestOnlyABusyStoreHasABallast(t *testing.T) {
	var b ballast
	b.add(busyWeight - 1)
	b.tick()
	b.add(1)
	quiet := b.held.Load()
	b.add(busyWeight)
	b.tick()
	busy := b.held.Load()
	for range maxQuietTicks {
		b.tick()
	}
	if quiet != nil || busy == nil || b.held.Load() != nil {
		t.Errorf("held while quiet: %v, while busy: %v, afterwards: %v", quiet != nil, busy != nil, b.held.Load() != nil)
	}
}
