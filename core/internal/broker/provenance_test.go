package broker

import (
	"fmt"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// storedFor returns the provenance of each message that a broker's store has for a session, inflight or not.
func (w *world) storedFor(queue store.QueueID) (all []store.Provenance) {
	w.Helper()
	listed, err := w.b.store.ReadInflight(queue, store.Inflight{Sent: 100})
	w.must(err)
	for _, e := range listed {
		read, err := w.b.store.ReadEntries(queue, []store.Ref{e.Ref})
		w.must(err)
		all = append(all, read[0].Message.Provenance)
	}
	return all
}

func TestAStoredMessageKeepsItsIDTimeAndPublisher(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		c, p := w.subscriber("c", "t", 1, Persistent), w.connect("p")
		c.Subscribe("$share/g/jobs", 1)
		var queue store.QueueID
		for _, node := range w.nodes() {
			node.b.clients.each(func(cl *client) { queue = max(queue, cl.queue) })
		}
		began := w.b.now().wall
		p.Retain("t", "inflight", 1)
		c.Expect(`PUBLISH t "inflight" qos=1 id=*`)
		p.Publish("jobs", "adopted", 1)
		c.Expect(`PUBLISH jobs "adopted" qos=1 id=*`)
		w.cut(c, "c")
		w.advance(time.Second)
		p.Publish("t", "queued", 2)
		w.flush()
		before := w.storedFor(queue)
		restart()
		w.must(w.b.Publish(w.Context(), &mqtt.Publish{Topic: []byte("t"), QoS: 1}))
		w.flush()

		all := w.storedFor(queue)
		w.equal(all[:3], before)
		for i, want := range []store.Provenance{
			{ReceivedAt: began, Publisher: "p"},
			{ReceivedAt: began, Publisher: "p"},
			{ReceivedAt: began.Plus(1), Publisher: "p"},
			{ReceivedAt: w.b.now().wall},
		} {
			want.ID = all[i].ID
			if all[i] != want || want.ID == 0 || i > 0 && want.ID == all[i-1].ID {
				w.Errorf("message %d has %+v, of %+v", i, all[i], all)
			}
		}
		page, err := w.b.Retained(w.Context(), adminapi.RetainedQuery{Filter: "t", Limit: 1})
		w.must(err)
		retained := page.Messages[0]
		w.equal([]any{retained.ID, retained.ReceivedAt, retained.Publisher}, []any{fmt.Sprint(uint64(all[0].ID)), began.UTC(), "p"})
	})
}
