//go:build peers

package main

import (
	"bufio"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// injectFsyncFault has strace change the broker's fsyncs, until the function that it returns is called.
func (s *server) injectFsyncFault(how string) (stop func()) {
	s.t.Helper()
	const calls = "fsync,fdatasync"
	tracer := exec.Command("strace", "-f", "-o", "/dev/null", "-p", strconv.Itoa(s.cmd.Process.Pid), "-e", "trace="+calls, "-e", "inject="+calls+":"+how)
	stderr, err := tracer.StderrPipe()
	must(s.t, err)
	must(s.t, tracer.Start())
	stop = func() { _, _ = tracer.Process.Signal(syscall.SIGTERM), tracer.Wait() }
	s.t.Cleanup(stop)
	if line, _ := bufio.NewReader(stderr).ReadString('\n'); !strings.Contains(line, "attached") {
		s.t.Fatalf("strace said %q", line)
	}
	return stop
}

func TestADiskWhoseFsyncFails(t *testing.T) {
	t.Parallel()
	for _, errno := range []string{"EIO", "ENOSPC"} {
		t.Run(errno, func(t *testing.T) {
			s := serve(t)
			backlog, p := newOfflineBacklog(s), s.connect("p")
			backlog.store(p)
			s.injectFsyncFault("error=" + errno + ":when=1") // as on Linux, the next one would succeed
			backlog.send(p)
			p.ExpectEnd()
			s.end(syscall.Signal(0), "exit status 1")
			s.logged("fsync of", ".log")

			s.start()
			subscriber := s.hello("keeper", Persistent)
			if subscriber.Expect("CONNACK 0x00 present"); string(subscriber.Next().Publish.Payload) != backlogPayload(0) {
				t.Error("the message that was acknowledged is gone")
			}
		})
	}
}

func TestADiskWhoseFsyncHangs(t *testing.T) {
	t.Parallel()
	s := serve(t)
	backlog, p := newOfflineBacklog(s), s.connect("p")
	release := s.injectFsyncFault("delay_enter=600s")
	backlog.send(p)
	s.connect("retainer").Send(&mqtt.Publish{Topic: []byte("retained"), Payload: []byte("r"), Retain: true})
	s.awaitReadiness("the disk is not answering")
	live, other := s.connect("live"), s.connect("other")
	live.Subscribe("free", 2)
	for qos := range mqtt.QoS(3) {
		other.Publish("free", "passes", qos)
		live.Receive([]string{`free "passes"`, `free "passes" qos=1 id=*`, `free "passes" qos=2 id=*`}[qos])
	}
	if release(); !backlog.accepted(p) {
		t.Error("the message was refused")
	}
	s.awaitReadiness("ok")
	backlog.drain(0)
}

func TestAClusterOutlivesADiskThatHangsOrFails(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	faulty := c.leader()
	node, healthy := c.nodes[faulty], c.nodes[(faulty+1)%3]
	backlog := newOfflineBacklog(healthy)
	release := node.injectFsyncFault("delay_enter=600s")
	node.awaitReadiness("the disk is not answering")
	Eventually(t, "another node leads", func() bool {
		s := healthy.clusterStatus()
		return s.Leader != "" && s.Leader != nodeName(faulty)
	})
	release()
	c.awaitStoring(backlog)
	if healthy.lines("the disk is not answering") > 0 {
		t.Error("a node has blamed its own disk for the wait")
	}

	node.injectFsyncFault("error=EIO")
	node.end(syscall.Signal(0), "exit status 1")
	node.logged("input/output error")
	node.start()
	c.awaitStoring(backlog)
	backlog.drain(0)
}
