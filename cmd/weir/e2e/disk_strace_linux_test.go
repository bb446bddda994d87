//go:build peers

package e2e

import (
	"bufio"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// injectFsyncFault has strace inject a fault into the broker's fsync calls, until stop is called.
func injectFsyncFault(s *Server, how string) (stop func()) {
	s.T.Helper()
	const calls = "fsync,fdatasync"
	tracer := exec.Command("strace", "-f", "-o", "/dev/null", "-p", strconv.Itoa(s.Cmd.Process.Pid), "-e", "trace="+calls, "-e", "inject="+calls+":"+how)
	stderr, err := tracer.StderrPipe()
	Must(s.T, err)
	Must(s.T, tracer.Start())
	stop = func() { _, _ = tracer.Process.Signal(syscall.SIGTERM), tracer.Wait() }
	s.T.Cleanup(stop)
	if line, _ := bufio.NewReader(stderr).ReadString('\n'); !strings.Contains(line, "attached") {
		s.T.Fatalf("strace said %q", line)
	}
	return stop
}

func TestADiskWhoseFsyncFails(t *testing.T) {
	t.Parallel()
	for _, errno := range []string{"EIO", "ENOSPC"} {
		t.Run(errno, func(t *testing.T) {
			s := Serve(t)
			backlog, p := newOfflineBacklog(s), s.Connect("p")
			backlog.store(p)
			injectFsyncFault(s, "error="+errno+":when=1") // only the first fsync fails, as on Linux
			backlog.send(p)
			p.ExpectEnd()
			s.SignalAndWait(syscall.Signal(0), "exit status 1")
			s.AwaitLog("fsync of", ".seg")

			s.Start()
			subscriber := s.SendConnect("offline", Persistent)
			subscriber.Expect("CONNACK 0x00 present")
			if string(subscriber.Next().Publish.Payload) != backlogPayload(0) {
				t.Error("the message that was acknowledged is gone")
			}
		})
	}
}

func TestADiskWhoseFsyncHangs(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	backlog, p := newOfflineBacklog(s), s.Connect("p")
	release := injectFsyncFault(s, "delay_enter=600s")
	backlog.send(p)
	s.Connect("retainer").Send(&mqtt.Publish{Topic: []byte("retained"), Payload: []byte("r"), Retain: true})
	s.AwaitReadiness("the disk is not answering")
	live, other := s.Connect("live"), s.Connect("other")
	live.Subscribe("free", 2)
	for qos := range mqtt.QoS(3) {
		other.Publish("free", "passes", qos)
		live.Receive([]string{`free "passes"`, `free "passes" qos=1 id=*`, `free "passes" qos=2 id=*`}[qos])
	}
	release()
	if !backlog.accepted(p) {
		t.Error("the message was refused")
	}
	s.AwaitReadiness("ok")
	backlog.drain(0)
}

func TestAClusterOutlivesADiskThatHangsOrFails(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	faulty := c.leader()
	node, healthy := c.nodes[faulty], c.nodes[(faulty+1)%3]
	backlog := newOfflineBacklog(healthy)
	release := injectFsyncFault(node, "delay_enter=600s")
	node.AwaitReadiness("the disk is not answering")
	Eventually(t, "another node leads", func() bool {
		s := healthy.ClusterStatus()
		return s.Leader != "" && s.Leader != nodeName(faulty)
	})
	release()
	c.awaitStoring(backlog)
	if healthy.CountLog("the disk is not answering") > 0 {
		t.Error("a node has blamed its own disk for the wait")
	}

	injectFsyncFault(node, "error=EIO")
	node.SignalAndWait(syscall.Signal(0), "exit status 1")
	node.AwaitLog("input/output error")
	node.Start()
	c.awaitStoring(backlog)
	backlog.drain(0)
}
