package broker

import (
	"context"
	"errors"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestPublishWaitsForANodeThatIsBehind(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	w.at(1).subscriber("far", "t", 0)
	w.cutOffNode(1)
	impatient, cancel := context.WithCancel(w.Context())
	cancel()
	message := &mqtt.Publish{Topic: []byte("t"), Payload: []byte(megabyte)}
	for range 3 { // the relay window takes 4 MiB
		w.must(w.b.Publish(impatient, message))
	}
	if err := w.b.Publish(impatient, message); !errors.Is(err, context.Canceled) {
		t.Errorf("Publish has not waited for room in the relay window: %v", err)
	}
}

func TestPublishKeepsItsOrderAndLosesNothingAtAnotherNode(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	far := w.at(1).subscriber("far", "t", 0)
	w.converge()
	w.links[1].Hold(true)
	w.must(w.b.Publish(w.Context(), &mqtt.Publish{Topic: []byte("t"), Payload: []byte("first"), QoS: 1}))
	const count = 8 // twice the relay window
	done := make(chan error, 1)
	go func() {
		var errs []error
		for range count {
			errs = append(errs, w.b.Publish(w.Context(), &mqtt.Publish{Topic: []byte("t"), Payload: []byte(megabyte)}))
		}
		done <- errors.Join(errs...)
	}()
	Eventually(t, "the relay window has been sent", func() bool { return w.fakeNetwork.Sent("n1") >= 4*len(megabyte) })
	w.links[1].Hold(false)
	far.Receive(`t "first"`)
	for range count {
		far.Receive("t (1048576 bytes)")
	}
	w.must(<-done)
}
