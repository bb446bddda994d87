package broker

import (
	"fmt"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// appendJoin appends the entry with which a node joins. A release of feature level 0 gives it no body.
func (w *world) appendJoin(node string, number uint64, body ...byte) {
	w.Helper()
	const joinEntry = 1
	entry := store.Fields{}.Ints(joinEntry).Text(node).Ints(0, number, 0, 0).Bool(false)
	w.must(w.links[0].Append(w.Context(), append(entry, body...)))
}

func (w *world) awaitFeatureLevel(level int) {
	w.Helper()
	for i, node := range w.members {
		Eventually(w.T, fmt.Sprint("node ", i, " has feature level ", level), func() bool { return node.b.Cluster().FeatureLevel == level })
	}
}

func TestDenialsAreWrittenOnlyOnceEveryMemberHasTheirLevel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	w.inline = hook.AuthorizeReceive
	w.install(denyReceivingSecrets)
	w.subscriber("nosy", "#", 1, Persistent).Disconnect()
	queuedAfterPublish := func() int64 {
		p := w.at(0).connect("p")
		p.Publish("secret", "", 1)
		p.Disconnect()
		w.flush()
		return w.b.Stats().Queued
	}
	w.awaitFeatureLevel(1)
	w.equal(queuedAfterPublish(), int64(0))

	// The old node never sends a heartbeat. It counts while it is a member, after it has left, and after a restart.
	w.appendJoin("old", 1)
	w.awaitFeatureLevel(0)
	w.equal(queuedAfterPublish(), int64(1))
	w.awaitLog("needs feature level 1", "node old has level 0")
	w.stop()
	w.heartbeat = 100 * time.Millisecond
	w.start()
	Eventually(t, "the old node has left", func() bool { return w.b.Cluster().Members[3].State == adminapi.MemberAway })
	w.equal(queuedAfterPublish(), int64(2))

	w.appendJoin("old", 2, 1)
	w.awaitFeatureLevel(1)
	w.equal(queuedAfterPublish(), int64(2))
}

func TestAtLevel0DeniedMessagesStayWithinTheBacklogLimit(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster", refuseAtOneMiB)
	w.inline = hook.AuthorizeReceive
	w.install(denyReceivingSecrets)
	w.subscriber("nosy", "#", 1, Persistent).Disconnect()
	w.appendJoin("old", 1)
	w.awaitFeatureLevel(0)
	w.fillBacklog(w.connect("p"), "secret")
}
