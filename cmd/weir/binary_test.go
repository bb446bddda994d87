package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/weirmq/weir/internal/mqtttest"
)

// binary is the weir that the end-to-end tests run.
var binary string

func TestMain(m *testing.M) {
	if err := buildAndTest(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndTest(m *testing.M) error {
	dir, err := os.MkdirTemp("", "weir")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "weir")
	args := []string{"build", "-o", binary}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("build: %w\n%s", err, output)
	}
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "WEIR_") {
			err = errors.Join(err, os.Unsetenv(name))
		}
	}
	m.Run()
	return err
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// execute runs a program to its end.
func execute(t *testing.T, program string, args ...string) (output string, status int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), mqtttest.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = t.TempDir()
	text, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return string(text), cmd.ProcessState.ExitCode()
}

// eachDriver runs a test with every broker that it starts on one I/O driver, and then on the next.
func eachDriver(t *testing.T, test func(*testing.T)) {
	t.Helper()
	for _, name := range mqtttest.Drivers {
		t.Run(name, func(t *testing.T) {
			mqtttest.NeedDriver(t, name)
			t.Setenv("WEIR_IO", name)
			test(t)
		})
	}
}

// server is a running weir serve.
type server struct {
	t     *testing.T
	data  string
	args  []string
	addr  string   // of the plain listener
	addrs []string // that, and those that args add
	admin string

	io, ioRefusal string // the driver that runs, and why io_uring does not

	cmd    *exec.Cmd
	reader sync.WaitGroup
	mu     sync.Mutex
	log    strings.Builder // guarded by mu until reader is done
}

func serve(t *testing.T, args ...string) *server {
	t.Helper()
	s := newServer(t, args...)
	s.start()
	return s
}

// newServer returns a broker that has yet to start.
func newServer(t *testing.T, args ...string) *server {
	s := &server{t: t, data: t.TempDir(), args: args}
	t.Cleanup(func() {
		if s.stop(); t.Failed() {
			t.Log(s.log.String())
		}
	})
	return s
}

func (s *server) prepare() {
	args := []string{"serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--data", s.data, "--log-format", "json", "--min-free-disk", "0"}
	s.cmd = exec.Command(binary, append(args, s.args...)...)
	// A heap profile at the usual rate is too coarse to show a leak.
	s.cmd.Env = append(os.Environ(), "GORACE=halt_on_error=1 atexit_sleep_ms=0", "GODEBUG=memprofilerate=16384")
}

// start starts the broker on a new port, and waits until it is ready.
func (s *server) start() {
	s.t.Helper()
	s.prepare()
	stderr, err := s.cmd.StderrPipe()
	must(s.t, err)
	must(s.t, s.cmd.Start())
	lines := bufio.NewScanner(stderr)
	s.addrs = nil
	for line := (struct{ Msg, Address, IO, Cause string }{}); line.Msg != "ready"; {
		if !lines.Scan() || json.Unmarshal(lines.Bytes(), &line) != nil {
			s.t.Fatalf("the broker did not start: %s", lines.Text())
		}
		switch line.Msg {
		case "listening":
			_, address, _ := strings.Cut(line.Address, "://")
			s.addrs = append(s.addrs, address)
			s.addr = s.addrs[0]
		case "admin listening":
			s.admin = line.Address
		case "using netpoll instead of io_uring":
			s.ioRefusal = line.Cause
		case "ready":
			s.io = line.IO
		}
	}
	if want := os.Getenv("WEIR_IO"); want != "" && s.io != want {
		s.t.Errorf("the broker runs on %s: %s", s.io, s.ioRefusal)
	}
	s.reader.Go(func() {
		for lines.Scan() {
			s.mu.Lock()
			fmt.Fprintln(&s.log, lines.Text())
			s.mu.Unlock()
		}
	})
}

func (s *server) end(signal syscall.Signal, want string) {
	s.t.Helper()
	if s.cmd == nil || s.cmd.Process == nil || s.cmd.ProcessState != nil {
		return
	}
	must(s.t, s.cmd.Process.Signal(signal))
	s.reader.Wait()
	if _ = s.cmd.Wait(); s.cmd.ProcessState.String() != want {
		s.t.Errorf("the broker ended with %v, want %s", s.cmd.ProcessState, want)
	}
}

func (s *server) stop() { s.end(syscall.SIGTERM, "exit status 0") }
func (s *server) kill() { s.end(syscall.SIGKILL, "signal: killed") }

// lines counts the lines since "ready" that have all the parts.
func (s *server) lines(parts ...string) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for line := range strings.Lines(s.log.String()) {
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
			n++
		}
	}
	return n
}

func (s *server) logged(parts ...string) {
	s.t.Helper()
	mqtttest.Eventually(s.t, "the log has "+strings.Join(parts, " and "), func() bool { return s.lines(parts...) > 0 })
}

// reload sends SIGHUP, and waits until the broker has acted on it.
func (s *server) reload() {
	s.t.Helper()
	before := s.hangUp()
	mqtttest.Eventually(s.t, "the reload has ended", func() bool { return s.reloads() > before })
}

// hangUp sends SIGHUP, and returns the number of reloads before it.
func (s *server) hangUp() int {
	s.t.Helper()
	before := s.reloads()
	must(s.t, s.cmd.Process.Signal(syscall.SIGHUP))
	return before
}

func (s *server) reloads() int { return s.lines(`"msg":"reloaded"`) + s.lines(`"msg":"reload failed`) }

// connect starts a session.
func (s *server) connect(id string, options ...mqtttest.Option) *mqtttest.Client {
	s.t.Helper()
	c := s.hello(id, options...)
	c.Expect("CONNACK 0x00")
	return c
}

// hello sends a CONNECT.
func (s *server) hello(id string, options ...mqtttest.Option) *mqtttest.Client {
	s.t.Helper()
	conn, err := net.Dial("tcp", s.addr)
	must(s.t, err)
	connect := mqtttest.NewConnect(id, options...)
	c := mqtttest.Wrap(s.t, conn, connect.Version)
	c.Send(mqtttest.Raw(connect.Append(nil)))
	return c
}
