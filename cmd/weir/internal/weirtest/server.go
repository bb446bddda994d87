package weirtest

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/mqtttest"
)

// Server is a running weir serve.
type Server struct {
	T    *testing.T
	Data string
	Args []string
	Env  []string // added to the test's own environment
	// Wrapper is a command that is given the broker's command line, and executes it.
	Wrapper []string

	Addr  string   // of the plain listener
	Addrs []string // that, and those that args add
	Admin string

	IO, IOFallback string // the driver that runs, and why io_uring does not

	Cmd    *exec.Cmd
	reader sync.WaitGroup
	mu     sync.Mutex
	log    strings.Builder // guarded by mu until reader is done
}

func Serve(t *testing.T, args ...string) *Server {
	t.Helper()
	s := NewServer(t, args...)
	s.Start()
	return s
}

// ServeFrom starts a broker on a data folder that exists.
func ServeFrom(t *testing.T, data string) *Server {
	t.Helper()
	s := &Server{T: t, Data: data}
	s.Start()
	t.Cleanup(s.Stop)
	return s
}

// NewServer returns a broker that has yet to start.
func NewServer(t *testing.T, args ...string) *Server {
	s := &Server{T: t, Data: t.TempDir(), Args: args}
	t.Cleanup(func() {
		if s.Stop(); t.Failed() {
			t.Log(s.log.String())
		}
	})
	return s
}

func (s *Server) prepare() {
	common := []string{Binary(), "serve", "--listen", UnusedHost() + ":0", "--admin", "127.0.0.1:0", "--data", s.Data, "--log-format", "json", "--min-free-disk", "0"}
	line := slices.Concat(s.Wrapper, common, s.Args)
	s.Cmd = exec.Command(line[0], line[1:]...)
	s.Cmd.Env = slices.Concat(os.Environ(), []string{"WEIR_IO=" + driverOf(s.T)}, s.Env)
}

// Start starts the broker on a new port, and waits until it is ready.
func (s *Server) Start() {
	s.T.Helper()
	s.prepare()
	stderr, err := s.Cmd.StderrPipe()
	Must(s.T, err)
	Must(s.T, s.Cmd.Start())
	lines := bufio.NewScanner(stderr)
	s.Addrs = nil
	for line := (struct{ Msg, Address, IO, Cause string }{}); line.Msg != "ready"; {
		if !lines.Scan() || json.Unmarshal(lines.Bytes(), &line) != nil {
			s.T.Fatalf("the broker did not start: %s", lines.Text())
		}
		switch line.Msg {
		case "listening":
			_, address, _ := strings.Cut(line.Address, "://")
			s.Addrs = append(s.Addrs, address)
			s.Addr = s.Addrs[0]
		case "admin listening":
			s.Admin = line.Address
		case "using netpoll instead of io_uring":
			s.IOFallback = line.Cause
		case "ready":
			s.IO = line.IO
		}
	}
	if want := driverOf(s.T); want != "" && s.IO != want {
		s.T.Errorf("the broker runs on %s: %s", s.IO, s.IOFallback)
	}
	s.reader.Go(func() {
		for lines.Scan() {
			s.mu.Lock()
			fmt.Fprintln(&s.log, lines.Text())
			s.mu.Unlock()
		}
	})
}

func (s *Server) SignalAndWait(signal syscall.Signal, want string) {
	s.T.Helper()
	if s.Cmd == nil || s.Cmd.Process == nil || s.Cmd.ProcessState != nil {
		return
	}
	Must(s.T, s.Cmd.Process.Signal(signal))
	s.reader.Wait()
	if _ = s.Cmd.Wait(); s.Cmd.ProcessState.String() != want {
		s.T.Errorf("the broker ended with %v, want %s", s.Cmd.ProcessState, want)
	}
}

func (s *Server) Stop() { s.SignalAndWait(syscall.SIGTERM, "exit status 0") }
func (s *Server) Kill() { s.SignalAndWait(syscall.SIGKILL, "signal: killed") }

// StopWithAnyStatus stops a broker that may not be able to stop cleanly.
func (s *Server) StopWithAnyStatus() {
	s.T.Helper()
	Must(s.T, s.Cmd.Process.Signal(syscall.SIGTERM))
	defer time.AfterFunc(mqtttest.Patience, func() { _ = s.Cmd.Process.Kill() }).Stop()
	s.reader.Wait()
	if _ = s.Cmd.Wait(); !s.Cmd.ProcessState.Exited() {
		s.T.Fatal("the broker does not stop")
	}
}

// StartAndKill starts the broker and kills it after the delay, whether or not it is ready by then.
func (s *Server) StartAndKill(delay time.Duration) {
	s.T.Helper()
	s.prepare()
	s.Cmd.Stderr = &s.log
	Must(s.T, s.Cmd.Start())
	time.Sleep(delay)
	s.Kill()
}
