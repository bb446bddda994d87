package e2e

import (
	"bufio"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// startWithFullLog starts a command whose standard error is a pipe that is full already. It returns the end for reading.
func startWithFullLog(t *testing.T, cmd *exec.Cmd) *os.File {
	t.Helper()
	reader, writer, err := os.Pipe()
	Must(t, err)
	t.Cleanup(func() { _ = reader.Close() })
	defer writer.Close()
	size, err := unix.FcntlInt(writer.Fd(), unix.F_SETPIPE_SZ, 4096)
	Must(t, err)
	_, err = writer.WriteString(strings.Repeat("\n", size))
	Must(t, err)
	cmd.Stderr = writer
	Must(t, cmd.Start())
	return reader
}

// serveWithFullLog is like startWithFullLog, for a broker. The Server can only be used to connect, since it has not started
// the process.
func serveWithFullLog(t *testing.T, args ...string) (*Server, *exec.Cmd, *os.File) {
	t.Helper()
	s := &Server{T: t, Data: t.TempDir(), Addr: FreeAddress(t), Admin: FreeAddress(t)}
	cmd := Command(t, append([]string{"serve", "--listen", s.Addr, "--admin", s.Admin, "--data", s.Data, "--min-free-disk", "0"}, args...)...)
	log := startWithFullLog(t, cmd)
	s.AwaitReadiness("ok")
	return s, cmd, log
}

func TestNothingWaitsForALogThatNobodyReads(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		acl := WriteFile(t, filepath.Join(t.TempDir(), "acl"), "topic a\n")
		s, cmd, _ := serveWithFullLog(t, "--io", path.Base(t.Name()), "--acl-file", acl, "--log-level", "debug")
		for range 40 {
			s.Connect("taken")
		}
		s.RunCommand("kick", "taken").Expect(0)
		WriteFile(t, acl, "topic b\n")
		s.RunCommand("reload").Expect(0, "reloaded")
		s.Connect("c").Subscribe("b", 0)
		Must(t, cmd.Process.Signal(syscall.SIGTERM))
		Must(t, cmd.Wait())
	})
}

func TestAFailedStartDoesNotWaitForTheLog(t *testing.T) {
	t.Parallel()
	cmd := Command(t, "serve", "--password-file", "missing")
	startWithFullLog(t, cmd)
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("the broker ended with %v", err)
	}
}

func TestLostLogLinesAreCounted(t *testing.T) {
	t.Parallel()
	s, cmd, log := serveWithFullLog(t, "--log-level", "debug")
	Eventually(t, "lines are lost", func() bool {
		for range 100 {
			s.Connect("c").Disconnect()
		}
		return s.Metric(`weir_log_lines_lost_total{cause="queue_full"}`) > 0
	})
	for lines := bufio.NewScanner(log); !strings.Contains(lines.Text(), "log lines were lost"); {
		if !lines.Scan() {
			t.Fatal("the log does not mention the lost lines")
		}
	}
	Must(t, cmd.Process.Signal(syscall.SIGTERM))
	Must(t, cmd.Wait())
}
