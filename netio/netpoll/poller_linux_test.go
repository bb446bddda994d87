package netpoll

import "testing"

func TestPollerHooks(t *testing.T) {
	l, err := startLoop(0)
	if err != nil {
		t.Fatal(err)
	}
	if !l.hooked {
		t.Error("netpoll's poller has no Handler and Reset fields of the expected types")
	}
	if err := l.stop(); err != nil {
		t.Error(err)
	}
}
