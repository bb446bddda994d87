package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// smallDisk returns a folder on a tmpfs of the given size. A helper process mounts the tmpfs in its own namespace, which
// needs no privilege. The mount ends with that process.
func smallDisk(t *testing.T, size string) string {
	t.Helper()
	dir := t.TempDir()
	mounter := exec.Command("sh", "-c", `mount -t tmpfs -o size="$1" none "$2" && echo mounted && read -r _`, "sh", size, dir)
	mounter.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}, GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	input, err := mounter.StdinPipe()
	Must(t, err)
	output, err := mounter.StdoutPipe()
	Must(t, err)
	if err = mounter.Start(); err == nil {
		t.Cleanup(func() { _, _ = input.Close(), mounter.Wait() })
		_, err = bufio.NewReader(output).ReadString('\n')
	}
	if err != nil {
		report := t.Skipf
		if os.Getenv("CI") == "true" {
			report = t.Fatalf
		}
		report("this machine lets no user mount a file system in a namespace: %v", err)
	}
	return fmt.Sprintf("/proc/%d/root%s", mounter.Process.Pid, dir)
}

// serveOn is Serve with the data folder on a given disk.
func serveOn(t *testing.T, disk, minFree string) *Server {
	t.Helper()
	s := Serve(t)
	s.Stop()
	s.Data, s.Args = filepath.Join(disk, "data"), []string{"--min-free-disk", minFree}
	s.Start()
	return s
}

// fill appends to a file until its disk is full, as another program might.
func fill(t *testing.T, name string) {
	t.Helper()
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	Must(t, err)
	for block := make([]byte, 1<<20); err == nil; {
		_, err = file.Write(block)
	}
	Must(t, file.Close())
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
}

// offlineBacklog publishes numbered, incompressible messages that are queued for an offline session.
type offlineBacklog struct {
	*Server
	stored int
}

func newOfflineBacklog(s *Server) *offlineBacklog {
	subscriber := s.Connect("offline", Persistent)
	subscriber.Subscribe("backlog", 1)
	subscriber.Disconnect()
	return &offlineBacklog{Server: s}
}

func backlogPayload(n int) string {
	payload := make([]byte, 256<<10)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(payload)
	return strconv.Itoa(n) + " " + string(payload)
}

func (l *offlineBacklog) send(c *Client) { c.Send(c.Message("backlog", backlogPayload(l.stored), 1)) }

// accepted reads the PUBACK for a call of send, and reports whether the message was stored.
func (l *offlineBacklog) accepted(c *Client) bool {
	l.T.Helper()
	switch answer := c.Next().Text; {
	case Matches("PUBACK *", answer):
		l.stored++
		return true
	case !Matches("PUBACK * 0x97", answer):
		l.T.Fatalf("got %s", answer)
	}
	return false
}

func (l *offlineBacklog) store(c *Client) bool {
	l.T.Helper()
	l.send(c)
	return l.accepted(c)
}

func (l *offlineBacklog) storeUntilRefused(c *Client) {
	for l.store(c) {
		if l.stored > 2000 {
			l.T.Error("more was stored than the disk holds")
			return
		}
	}
}

// drain reads the session's backlog, which must be exactly the acknowledged messages from the given number on.
func (l *offlineBacklog) drain(from int) {
	l.T.Helper()
	subscriber := l.SendConnect("offline", Persistent)
	subscriber.Expect("CONNACK 0x00 present")
	for n := from; n < l.stored; n++ {
		p := subscriber.Next()
		if string(p.Publish.Payload) != backlogPayload(n) {
			l.T.Fatalf("want message %d, got %.10q", n, p.Publish.Payload)
		}
		subscriber.Ack(mqtt.PUBACK, p.ID)
	}
	subscriber.ExpectNothing()
	subscriber.Disconnect()
}

// expectOnlyDurableWorkRefused checks that a broker with a full disk refuses the messages that it would have to store,
// and still delivers the others.
func (l *offlineBacklog) expectOnlyDurableWorkRefused() {
	l.T.Helper()
	l.AwaitReadiness("the disk is nearly full")
	live, v5, v3 := l.Connect("live"), l.Connect("v5"), l.Connect("v3", Version(mqtt.V311))
	live.Subscribe("backlog", 0)
	if l.store(v5) {
		l.T.Fatal("a message was stored")
	}
	v3.Send(v3.Message("backlog", "refused", 1))
	v3.ExpectEnd()
	for range 40 { // more than the journal would take before it paused the publisher
		v5.Retain("backlog", strings.Repeat("0", 256<<10), 0)
		live.Receive("backlog (* bytes)")
	}
	v5.Publish("unrelated", "", 2)
	live.Disconnect()
}

func TestADiskThatTheBrokerFills(t *testing.T) {
	t.Parallel()
	s := serveOn(t, smallDisk(t, "200m"), "128MiB")
	backlog, p := newOfflineBacklog(s), s.Connect("p")
	backlog.storeUntilRefused(p)
	backlog.expectOnlyDurableWorkRefused()
	backlog.drain(0) // this frees disk space
	s.AwaitReadiness("ok")
	Eventually(t, "messages are stored again", func() bool { return backlog.store(p) })
	s.Kill()
	s.Start()
	backlog.drain(backlog.stored - 1)
}

func TestADiskThatSomethingElseFills(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, "300m")
	s, filler := serveOn(t, disk, "128MiB"), filepath.Join(disk, "filler")
	backlog, p := newOfflineBacklog(s), s.Connect("p")
	for range 100 {
		backlog.store(p)
	}
	fill(t, filler)
	backlog.expectOnlyDurableWorkRefused()
	s.Connect("with-will", Will("will", "", 0, nil)).Disconnect()
	backlog.drain(0)

	Must(t, os.Remove(filler))
	s.AwaitReadiness("ok")
	Eventually(t, "messages are stored again", func() bool { return backlog.store(p) })
	s.Kill()
	s.Start()
	backlog.drain(backlog.stored - 1)
}

func TestADiskWithNoFreeSpace(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, "200m")
	s, filler := serveOn(t, disk, "0"), filepath.Join(disk, "filler")
	backlog, p := newOfflineBacklog(s), s.Connect("p")
	fill(t, filler)
	// Messages fit in the write-ahead log that is already allocated, until one has to wait or is refused.
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		backlog.storeUntilRefused(p)
	}()
	s.AwaitReadiness("the disk is nearly full")
	live, other := s.Connect("live"), s.Connect("other")
	live.Subscribe("free", 0)
	other.Send(other.Message("backlog", "refused", 1))
	other.Expect("PUBACK 1 0x97")
	other.Publish("free", "passes", 0)
	live.Receive(`free "passes"`)
	live.Disconnect()

	Must(t, os.Remove(filler))
	<-answered
	s.AwaitReadiness("ok")
	Eventually(t, "messages are stored again", func() bool { return backlog.store(p) })
	s.Kill()
	s.Start()
	backlog.drain(0)
}
