//go:build release

package e2e

import (
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// If the journal is trimmed while a node is stopped, the node gets a snapshot of another node's store.
// During an upgrade, that other node may run either version.
func TestRollingUpgradeWithASnapshot(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		t.Run("from the release", func(t *testing.T) { checkSnapshot(t, r, r.binary(), Binary()) })
		t.Run("to the release", func(t *testing.T) { checkSnapshot(t, r, Binary(), r.binary()) })
	})
}

// checkSnapshot stops a released node, and starts it again as the receiver. The other two nodes run the sender.
func checkSnapshot(t *testing.T, r release, sender, receiver string) {
	t.Parallel()
	c := startVersions(t, [3]string{sender, sender, r.binary()}, "--cluster-journal-size", "1MiB")
	writer, node := c.nodes[0], c.nodes[2]
	node.Stop()
	storeSubscriptions(writer)
	storeBacklogs(writer)
	storeUnreleasedID(writer)
	storeRetained(writer)
	filler := writer.Connect("filler")
	for range 12 {
		filler.Retain("filler", strings.Repeat("x", 256<<10), 1)
	}
	// A node measures the journal only once a second, so its status may have a small size from before the filler.
	// The small messages make each measurement differ, and the third that the test sees must have begun after the filler.
	sizes := map[int64]bool{}
	Eventually(t, "the journal is trimmed", func() bool {
		filler.Retain("filler", "x", 1)
		size := writer.ClusterStatus().JournalBytes
		sizes[size] = true
		return len(sizes) >= 3 && size < 2<<20
	})

	node.Program = receiver
	node.Start()
	c.awaitHealthy()
	node.AwaitLog("the snapshot is installed")
	checkSubscriptions(node)
	checkBacklogs(node)
	checkUnreleasedID(node)
	checkRetained(node)
}
