package netpoll

import (
	"testing"

	"github.com/weirmq/weir/netio/internal/socket"
)

func TestPollerBatchesCanBeWrapped(t *testing.T) {
	l, err := startLoop(new(socket.LoopState), false)
	if err != nil {
		t.Fatal(err)
	}
	if !l.wrapped {
		t.Error("netpoll's poller has no Handler and Reset fields of the expected types")
	}
	if err := l.Stop(); err != nil {
		t.Error(err)
	}
}
