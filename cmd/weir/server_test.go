package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/weirmq/weir/internal/mqtttest"
)

// server is a running weir serve.
type server struct {
	t    *testing.T
	data string
	args []string
	env  []string // added to the test's own environment
	// wrapper is a command that is given the broker's command line, and executes it.
	wrapper []string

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
	common := []string{binary, "serve", "--listen", unusedHost() + ":0", "--admin", "127.0.0.1:0", "--data", s.data, "--log-format", "json", "--min-free-disk", "0"}
	line := slices.Concat(s.wrapper, common, s.args)
	s.cmd = exec.Command(line[0], line[1:]...)
	s.cmd.Env = slices.Concat(os.Environ(), []string{"WEIR_IO=" + driverOf(s.t)}, s.env)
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
	if want := driverOf(s.t); want != "" && s.io != want {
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
