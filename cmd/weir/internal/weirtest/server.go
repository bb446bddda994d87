package weirtest

import (
	"bufio"
	"cmp"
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

// Server is a process of weir serve. A test may change Data, Args, Env, Wrapper and KeepStartLog before each Start,
// which sets the other exported fields.
type Server struct {
	T    testing.TB
	Data string
	Args []string
	Env  []string // added to the test's own environment
	// Program is the path of the weir to run, such as a released one. If it is empty, Binary is run.
	Program string
	// Wrapper is a command that is given the broker's command line, and executes it.
	Wrapper []string
	// KeepStartLog adds the lines up to "ready" to Log. A connector may log that early.
	KeepStartLog bool

	Addr  string   // the plain TCP listener that every Server has
	Addrs []string // Addr, then the listeners that Args adds
	Admin string

	IO, IOFallback string // the driver that runs, and why io_uring does not

	Cmd       *exec.Cmd
	logReader sync.WaitGroup
	mu        sync.Mutex
	log       strings.Builder // guarded by mu while logReader runs
}

// Serve starts a broker on a new data folder. args are added to its command line.
func Serve(t testing.TB, args ...string) *Server {
	t.Helper()
	s := NewServer(t, args...)
	s.Start()
	return s
}

// ServeFrom starts a broker on a data folder that exists.
func ServeFrom(t testing.TB, data string) *Server {
	t.Helper()
	s := &Server{T: t, Data: data}
	s.Start()
	t.Cleanup(s.Stop)
	return s
}

// NewServer returns a broker that is not started yet. The broker is stopped when the test ends, and its log is printed if
// the test has failed.
func NewServer(t testing.TB, args ...string) *Server {
	s := &Server{T: t, Data: t.TempDir(), Args: args}
	t.Cleanup(func() {
		s.Stop()
		if t.Failed() {
			t.Log(s.log.String())
		}
	})
	return s
}

func (s *Server) prepare() {
	common := []string{cmp.Or(s.Program, Binary()), "serve", "--listen", UnusedHost() + ":0", "--admin", "127.0.0.1:0", "--data", s.Data, "--log-format", "json", "--min-free-disk", "0"}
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
			s.T.Fatalf("the broker did not start: %s", s.restOfOutput(lines))
		}
		if s.KeepStartLog {
			s.addToLog(lines.Text())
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
	s.logReader.Go(func() {
		for lines.Scan() {
			s.addToLog(lines.Text())
		}
	})
}

// restOfOutput returns the current line and all later ones, such as the stack of a panic. It kills a broker that does not exit.
func (s *Server) restOfOutput(lines *bufio.Scanner) string {
	process := s.Cmd.Process
	defer time.AfterFunc(5*time.Second, func() { _ = process.Kill() }).Stop()
	all := []string{lines.Text()}
	for lines.Scan() {
		all = append(all, lines.Text())
	}
	return strings.Join(all, "\n")
}

func (s *Server) addToLog(line string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fmt.Fprintln(&s.log, line)
}

// SignalAndWait sends a signal, waits for the broker to end, and checks that its os.ProcessState reads as want. Signal 0
// only waits. It does nothing if the broker is not running.
func (s *Server) SignalAndWait(signal syscall.Signal, want string) {
	s.T.Helper()
	if s.Cmd == nil || s.Cmd.Process == nil || s.Cmd.ProcessState != nil {
		return
	}
	Must(s.T, s.Cmd.Process.Signal(signal))
	s.logReader.Wait()
	_ = s.Cmd.Wait()
	if s.Cmd.ProcessState.String() != want {
		s.T.Errorf("the broker ended with %v, want %s", s.Cmd.ProcessState, want)
	}
}

// Stop sends SIGTERM, and checks that the broker exits with status 0.
func (s *Server) Stop() { s.SignalAndWait(syscall.SIGTERM, "exit status 0") }

// Kill sends SIGKILL, and checks that the broker was still running.
func (s *Server) Kill() { s.SignalAndWait(syscall.SIGKILL, "signal: killed") }

// StopWithAnyStatus sends SIGTERM to a broker that may be unable to stop cleanly, and checks only that it exits.
func (s *Server) StopWithAnyStatus() {
	s.T.Helper()
	Must(s.T, s.Cmd.Process.Signal(syscall.SIGTERM))
	// SIGQUIT ends a broker that hangs, and puts the stacks of its goroutines in its log.
	timeout := time.AfterFunc(mqtttest.Patience, func() { _ = s.Cmd.Process.Signal(syscall.SIGQUIT) })
	s.logReader.Wait()
	_ = s.Cmd.Wait()
	if !timeout.Stop() || !s.Cmd.ProcessState.Exited() {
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
