package main

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	. "github.com/weirmq/weir/internal/mqtttest"
)

func (s *server) copyIsStopped() bool {
	return s.lines("this node cannot write the journal") > s.lines("this node writes the journal again")
}

func (c *cluster) awaitStoring(backlog *offlineBacklog) {
	c.t.Helper()
	for _, node := range c.nodes {
		node.awaitReadiness("ok")
	}
	c.awaitHealthy()
	p := c.nodes[0].connect("p")
	Eventually(c.t, "messages are stored again", func() bool { return backlog.store(p) })
	p.Disconnect()
}

// quit stops a broker that may not be able to stop cleanly.
func (s *server) quit() {
	s.t.Helper()
	must(s.t, s.cmd.Process.Signal(syscall.SIGTERM))
	defer time.AfterFunc(Patience, func() { _ = s.cmd.Process.Kill() }).Stop()
	s.reader.Wait()
	if _ = s.cmd.Wait(); !s.cmd.ProcessState.Exited() {
		s.t.Fatal("the broker does not stop")
	}
}

// fillAllBut makes a file longer, until its disk has no more than the given number of bytes free.
func fillAllBut(t *testing.T, name string, free int) {
	t.Helper()
	var space syscall.Statfs_t
	must(t, syscall.Statfs(filepath.Dir(name), &space))
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	must(t, err)
	_, err = file.Write(make([]byte, max(int(space.Bavail)*int(space.Bsize)-free, 0)))
	must(t, errors.Join(err, file.Close()))
}

func TestAClusterGetsOverFullDisks(t *testing.T) {
	t.Parallel()
	var disks, fillers [3]string
	for i := range disks {
		disks[i] = smallDisk(t, "300m")
		fillers[i] = filepath.Join(disks[i], "filler")
	}
	c := newCluster(t, "--min-free-disk", "128MiB")
	for i, node := range c.nodes {
		node.data = filepath.Join(disks[i], "data")
	}
	full := (c.start().leader() + 1) % 3
	other := c.nodes[(full+1)%3]
	backlog, p := newOfflineBacklog(c.nodes[0]), other.connect("p")
	for range 16 {
		backlog.store(p)
	}
	Eventually(t, "the journal has the messages", func() bool { return other.clusterStatus().JournalBytes > 4<<20 })

	// One disk is nearly full: with the reserve of 64 MiB, it has 120 MiB free. The node then deletes what it can,
	// which may be enough to pass the minimum again, so the filler takes that room too.
	Eventually(t, "the node says that its disk is nearly full", func() bool {
		fillAllBut(t, fillers[full], 56<<20)
		return c.nodes[full].readinessSays("the disk is nearly full")
	})
	backlog.storeUntilRefused(p)
	p.Disconnect()
	Eventually(t, "the journal gives its room back", func() bool {
		fillAllBut(t, fillers[full], 56<<20)
		return other.clusterStatus().JournalBytes < 2<<20
	})

	// It has not a byte left, however often the node gives some up.
	Eventually(t, "the node's copy is missed", func() bool {
		fill(t, fillers[full])
		return c.nodes[full].copyIsStopped() && other.metric("weir_cluster_journal_copies") == 2
	})
	must(t, os.Remove(fillers[full]))
	c.awaitStoring(backlog)

	// Nor have the others, so nothing can be committed.
	Eventually(t, "two copies have stopped", func() bool {
		stopped := 0
		for i, node := range c.nodes {
			if fill(t, fillers[i]); node.copyIsStopped() {
				stopped++
			}
		}
		return stopped >= 2
	})
	for _, filler := range fillers {
		must(t, os.Remove(filler))
	}
	c.awaitStoring(backlog)

	// A node that waits for room can be stopped.
	Eventually(t, "the node's copy is missed again", func() bool {
		fill(t, fillers[full])
		other.connect("passing").Disconnect()
		return c.nodes[full].copyIsStopped() && other.metric("weir_cluster_journal_copies") == 2
	})
	c.nodes[full].quit()
	must(t, os.Remove(fillers[full]))
	c.nodes[full].start()
	c.awaitStoring(backlog)
	backlog.drain(0)
}
