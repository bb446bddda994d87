package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func copyIsStopped(s *Server) bool {
	return s.CountLog("this node cannot write the journal") > s.CountLog("this node writes the journal again")
}

// awaitRepair waits until a node writes the journal again. If NATS has deadlocked on the full disk, the node exits
// instead, and awaitRepair starts it again as systemd would.
func awaitRepair(s *Server) {
	s.T.Helper()
	gaveUp := func() bool { return s.CountLog("NATS server does not stop") > 0 }
	Eventually(s.T, "the node has repaired its copy of the journal, or given up", func() bool { return !copyIsStopped(s) || gaveUp() })
	if gaveUp() {
		s.StopWithAnyStatus()
		s.T.Log(s.TakeLog()) // from now on, only the new run counts
		s.Start()
	}
}

func (c *cluster) awaitStoring(backlog *offlineBacklog) {
	c.t.Helper()
	for _, node := range c.nodes {
		node.AwaitReadiness("ok")
	}
	c.awaitHealthy()
	p := c.nodes[0].Connect("p")
	Eventually(c.t, "messages are stored again", func() bool { return backlog.store(p) })
	p.Disconnect()
}

// fillAllBut makes a file longer, until its disk has no more than the given number of bytes free.
func fillAllBut(t *testing.T, name string, free int) {
	t.Helper()
	var space syscall.Statfs_t
	Must(t, syscall.Statfs(filepath.Dir(name), &space))
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	Must(t, err)
	_, err = file.Write(make([]byte, max(int(space.Bavail)*int(space.Bsize)-free, 0)))
	Must(t, errors.Join(err, file.Close()))
}

func TestAClusterRecoversFromFullDisks(t *testing.T) {
	t.Parallel()
	var disks, fillers [3]string
	for i := range disks {
		disks[i] = smallDisk(t, "300m")
		fillers[i] = filepath.Join(disks[i], "filler")
	}
	c := newCluster(t, "--min-free-disk", "128MiB")
	for i, node := range c.nodes {
		node.Data = filepath.Join(disks[i], "data")
	}
	full := (c.start().leader() + 1) % 3
	other := c.nodes[(full+1)%3]
	backlog, p := newOfflineBacklog(c.nodes[0]), other.Connect("p")
	for range 16 {
		backlog.store(p)
	}
	Eventually(t, "the journal has the messages", func() bool { return other.ClusterStatus().JournalBytes > 4<<20 })

	// One disk is nearly full: with the reserve of 64 MiB, it has 120 MiB free. The node then deletes what it can,
	// which may be enough to pass the minimum again, so the filler takes that room too.
	Eventually(t, "the node says that its disk is nearly full", func() bool {
		fillAllBut(t, fillers[full], 56<<20)
		return c.nodes[full].ReadinessSays("the disk is nearly full")
	})
	backlog.storeUntilRefused(p)
	p.Disconnect()
	Eventually(t, "the journal gives its room back", func() bool {
		fillAllBut(t, fillers[full], 56<<20)
		return other.ClusterStatus().JournalBytes < 2<<20
	})

	// The disk is completely full, and is filled again whenever the node frees some space.
	Eventually(t, "the node's copy is missed", func() bool {
		fill(t, fillers[full])
		return copyIsStopped(c.nodes[full]) && other.Metric("weir_cluster_journal_copies") == 2
	})
	Must(t, os.Remove(fillers[full]))
	awaitRepair(c.nodes[full])
	c.awaitStoring(backlog)

	// All three disks are full, so nothing can be committed.
	Eventually(t, "two copies have stopped", func() bool {
		stopped := 0
		for i, node := range c.nodes {
			fill(t, fillers[i])
			if copyIsStopped(node) {
				stopped++
			}
		}
		return stopped >= 2
	})
	for _, filler := range fillers {
		Must(t, os.Remove(filler))
	}
	for _, node := range c.nodes {
		awaitRepair(node)
	}
	c.awaitStoring(backlog)

	// A node that is waiting for disk space can be stopped.
	Eventually(t, "the node's copy is missed again", func() bool {
		fill(t, fillers[full])
		other.Connect("passing").Disconnect()
		return copyIsStopped(c.nodes[full]) && other.Metric("weir_cluster_journal_copies") == 2
	})
	c.nodes[full].StopWithAnyStatus()
	Must(t, os.Remove(fillers[full]))
	c.nodes[full].Start()
	c.awaitStoring(backlog)
	backlog.drain(0)
}
