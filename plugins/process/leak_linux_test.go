package process_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/plugins/process"
)

// ended reports whether a process has exited. A zombie counts, since a container may have no
// process that reaps orphans.
func ended(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err != nil || strings.Contains(string(stat), ") Z ")
}

func countFiles(dir string) int {
	entries, _ := os.ReadDir(dir)
	return len(entries)
}

func TestNoOrphanAfterTheBrokerIsKilled(t *testing.T) {
	for name, tc := range map[string]struct {
		plugin  string
		stopped bool
	}{
		"another language": {plugin: roleCommand("foreign")},
		"stopped":          {plugin: "trap '' HUP; " + roleCommand("foreign"), stopped: true},
		"behind a shell":   {plugin: "(" + roleCommand("scripted") + "); true"},
	} {
		t.Run(name, func(t *testing.T) {
			broker := exec.CommandContext(t.Context(), script(t, roleCommand("broker")), script(t, tc.plugin))
			out, _ := broker.StdoutPipe()
			if err := broker.Start(); err != nil {
				t.Fatal(err)
			}
			var pid int
			if _, err := fmt.Fscan(out, &pid); err != nil {
				t.Fatal(err)
			}
			if tc.stopped {
				_ = syscall.Kill(pid, syscall.SIGSTOP)
			}
			_ = broker.Process.Kill()
			_ = broker.Wait()
			eventually(t, "the plugin to end", func() bool { return ended(pid) })
		})
	}
}

func TestPluginOutlivesTheThreadThatCalledStart(t *testing.T) {
	path, r := script(t, roleCommand("scripted")), newRig(t, nil)
	thread := make(chan int)
	go func() {
		runtime.LockOSThread() // so the thread ends with the goroutine
		defer func() { thread <- syscall.Gettid() }()
		r.link(process.Start(t.Context(), path, r.host, process.Options{Timeout: testTimeout, StartTimeout: testTimeout}))
	}()
	id := <-thread
	eventually(t, "the thread to end", func() bool { return id == os.Getpid() || ended(id) })
	r.wantAnswered(r.do("pid"))
	if strings.Contains(r.logged(), "restarted") {
		t.Error("the plugin died with the thread")
	}
}

func TestCloseEndsThePluginsChildren(t *testing.T) {
	note := filepath.Join(t.TempDir(), "pid")
	r := start(t, script(t, "sleep 1000 & echo $! >'"+note+"'; "+roleCommand("scripted")), process.Options{})
	text, _ := os.ReadFile(note)
	var pid int
	if _, err := fmt.Sscan(string(text), &pid); err != nil {
		t.Fatal(err)
	}
	r.chain.Close()
	eventually(t, "the child to end", func() bool { return ended(pid) })
}

func TestStartAndCloseLeaveNothing(t *testing.T) {
	good, bad, r := script(t, roleCommand("scripted")), script(t, "exit 1"), newRig(t, nil)
	sockets, err := os.MkdirTemp("/tmp", "weir") //nolint:usetesting // t.TempDir is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(sockets)
	t.Setenv("TMPDIR", sockets)
	goroutines, descriptors := goleak.IgnoreCurrent(), countFiles("/proc/self/fd")
	for range testsize.Scaled(200) {
		r.link(process.Start(t.Context(), good, r.host, process.Options{Timeout: testTimeout, StartTimeout: testTimeout}))
		r.wantAnswered(r.do("pid"))
		for _, path := range []string{bad, bad + ".missing"} {
			if _, err := process.Start(t.Context(), path, r.host, process.Options{}); err == nil {
				t.Fatal(path, "started")
			}
		}
	}
	if err := r.chain.Set(); err != nil {
		t.Fatal(err)
	}
	goleak.VerifyNone(t, goroutines)
	if n := countFiles("/proc/self/fd"); n > descriptors {
		t.Errorf("%d descriptors are open; there were %d", n, descriptors)
	}
	if n := countFiles(sockets); n > 0 {
		t.Errorf("%d socket directories are left", n)
	}
	if pid, err := syscall.Wait4(-1, nil, syscall.WNOHANG, nil); err == nil {
		t.Errorf("a child is left (%d)", pid)
	}
}

// TestStartIsCancelledWhileConnecting uses a socket that stays open after the process has exited,
// as when the plugin has started a daemon that holds the socket.
func TestStartIsCancelledWhileConnecting(t *testing.T) {
	const grpcGivesUp = 20 * time.Second
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	path, r := script(t, "echo '1|1|tcp|"+silent.Addr().String()+"|grpc'; exec sleep 1000"), newRig(t, nil)
	goroutines := goleak.IgnoreCurrent()
	ctx, cancel := context.WithCancel(t.Context())
	accepted, began := make(chan net.Conn, 1), time.Now()
	go func() {
		conn, _ := silent.Accept()
		accepted <- conn
		cancel()
	}()
	if _, err := process.Start(ctx, path, r.host, process.Options{StartTimeout: testTimeout}); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	if time.Since(began) >= grpcGivesUp {
		t.Error("the start ignored its context, and ended at gRPC's own time-out")
	}
	defer (<-accepted).Close()
	goleak.VerifyNone(t, goroutines)
}
