package cluster

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/mqtttest"
)

// deadlockedTransport fails to close. No other method is called, since the node is not started.
type deadlockedTransport struct{ Transport }

var errDeadlock = errors.New("a deadlock")

func (deadlockedTransport) Close() error { return errDeadlock }

func TestANodeStopsEvenIfItsTransportDoesNot(t *testing.T) {
	logger := slog.New(slog.DiscardHandler)
	st, err := store.Open(store.Options{Dir: "/data", FS: vfs.NewMem(), Logger: logger, Node: "n"})
	if err != nil {
		t.Fatal(err)
	}
	n, err := New(Config{Name: "n", Transport: deadlockedTransport{}, Logger: logger}, st, nil)
	if err != nil {
		t.Fatal(err)
	}
	n.wg.Go(func() { <-t.Context().Done() }) // it stands for a goroutine that is blocked in the transport
	closed := make(chan error, 1)
	go func() {
		n.Close()
		closed <- st.Close()
	}()
	mqtttest.Eventually(t, "the node has been closed", func() bool { return len(closed) > 0 })
	if err := <-closed; !errors.Is(err, errDeadlock) {
		t.Errorf("Close returned %v", err)
	}
}
