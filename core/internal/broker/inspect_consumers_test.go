package broker

import (
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

func TestConnectorsAreDescribedWhileTheDiskHangs(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	q := w.b.store.NewQueue()
	w.b.store.Append(
		store.Session{Queue: q, ClientID: "$connector/db", Expiry: neverExpires, ExpiresAt: store.Never},
		store.Consumer{Queue: q, ID: "id", ConsumerSettings: store.ConsumerSettings{MaxBacklog: 1 << 20}},
		store.Subscribe{Queue: q, Subscription: store.Subscription{Subscription: mqtt.Subscription{Filter: "t", QoS: 1}}})
	w.stop()
	w.start()
	w.connect("device").Publish("t", "", 1)
	expectAge := func(seconds float64) {
		t.Helper()
		if got := w.b.Connectors("db"); len(got) != 1 || got[0].Backlog != 1 || got[0].OldestSeconds != seconds {
			t.Fatalf("got %+v, want one message of %v s", got, seconds)
		}
	}
	w.advance(3 * time.Second)
	expectAge(3)

	hung := make(chan struct{})
	defer close(hung)
	for range 64 { // more than there are readers
		w.b.reads.Start(0, store.ClassOfRead(1), func() (store.ReadClass, error) {
			<-hung
			return store.ReadDone, nil
		})
	}
	w.advance(2 * time.Second)
	expectAge(5)
}
