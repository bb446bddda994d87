package broker

import (
	"fmt"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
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

// A denied message passes a full backlog only if its record has the denial. Otherwise it would be stored, and is refused.
func TestDenialsAreWrittenOnlyOnceEveryMemberHasTheirLevel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster", refuseAtOneMiB)
	w.inline = hook.AuthorizeReceive
	w.install(denySecretsStably)
	w.subscriber("full", "#", 1, Persistent).Disconnect()
	w.fillBacklog(w.connect("filler"), "open")
	publishSecret := func(reply string) {
		p := w.at(0).connect("p")
		p.Send(p.Message("secret", "", 1))
		p.Expect(reply)
		p.Disconnect()
	}
	w.awaitFeatureLevel(int(cluster.OwnLevel))
	publishSecret("PUBACK 1")

	// The old node never sends a heartbeat. It counts while it is a member, after it has left, and after a restart.
	w.appendJoin("old", 1)
	w.awaitFeatureLevel(0)
	publishSecret("PUBACK 1 0x97")
	w.awaitLog("needs feature level 1", "node old has level 0")
	w.stop()
	w.heartbeat = 100 * time.Millisecond
	w.start()
	Eventually(t, "the old node has left", func() bool { return w.b.Cluster().Members[3].State == adminapi.MemberAway })
	publishSecret("PUBACK 1 0x97")

	w.appendJoin("old", 2, 1)
	w.awaitFeatureLevel(1)
	publishSecret("PUBACK 1")
}
