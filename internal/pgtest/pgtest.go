//go:build peers

// Package pgtest runs Debian's PostgreSQL for a test, on a loopback port and in a temporary folder.
package pgtest

import (
	"context"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// Password is the password of the superuser, whose name is "weir".
const Password = "pgtest-password"

// patience bounds each wait for the server. It is long, since many tests run at once.
const patience = time.Minute

// Server is a PostgreSQL server. Its methods fail the test on any error.
type Server struct {
	t        testing.TB
	dir      string
	port     int
	settings []string

	// postmaster is nil while the server is stopped. exited is closed when that process has ended.
	postmaster *os.Process
	exited     chan struct{}
}

// New starts a server with an empty database. The server and its files are removed when the test ends.
//
// Each setting has the form "name=value". fsync is off unless a setting turns it on: what the server has committed
// survives [Server.Kill] all the same, because the operating system keeps running.
func New(t testing.TB, settings ...string) *Server {
	t.Helper()
	dir, err := newDataDir()
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{t: t, dir: dir, port: freePort(t), settings: settings}
	t.Cleanup(func() {
		s.Kill()
		os.RemoveAll(dir)
	})
	s.Start()
	return s
}

// freePort returns a port below the range that Linux gives to outgoing connections, so that no connection of another test
// takes the port while the server is stopped.
func freePort(t testing.TB) int {
	t.Helper()
	for range 100 {
		port := 20000 + rand.IntN(12000)
		if l, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port)); err == nil {
			l.Close()
			return port
		}
	}
	t.Fatal("found no free port for PostgreSQL")
	return 0
}

// Addr returns the server's host and port, which stay the same across a restart.
func (s *Server) Addr() string { return "127.0.0.1:" + strconv.Itoa(s.port) }

// URL returns the URL with which the superuser connects. It includes [Password], and has no query.
func (s *Server) URL() string { return "postgres://weir:" + Password + "@" + s.Addr() + "/postgres" }

// Start starts the server again after [Server.Kill], and waits until it accepts connections.
func (s *Server) Start() {
	s.t.Helper()
	if s.postmaster != nil {
		s.t.Fatal("PostgreSQL is running already")
	}
	args := []string{"-D", s.dir, "-p", strconv.Itoa(s.port)}
	defaults := []string{
		"listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off", "shared_buffers=16MB", "max_wal_size=1GB",
		"jit=off", "timezone=UTC",
	}
	for _, setting := range append(defaults, s.settings...) {
		args = append(args, "-c", setting)
	}
	cmd, err := command("postgres", args...)
	if err != nil {
		s.t.Fatal(err)
	}
	logPath := filepath.Join(s.dir, "log")
	log, err := os.Create(logPath)
	if err != nil {
		s.t.Fatal(err)
	}
	defer log.Close()
	cmd.Stderr = log
	s.launch(cmd)

	for deadline := time.After(patience); !s.isReady(); {
		select {
		case <-time.After(5 * time.Millisecond):
			continue
		case <-s.exited:
		case <-deadline:
		}
		text, _ := os.ReadFile(logPath)
		s.t.Fatalf("PostgreSQL did not start:\n%s", text)
	}
}

func (s *Server) launch(cmd *exec.Cmd) {
	s.t.Helper()
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	exited := make(chan struct{})
	s.postmaster, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // Start and Kill only need to know that the process has ended
		close(exited)
	}()
}

// isReady reads the server's state as pg_ctl does: postmaster.pid has the process id on line 1, and the state on line 8.
func (s *Server) isReady() bool {
	text, _ := os.ReadFile(filepath.Join(s.dir, "postmaster.pid"))
	lines := strings.Split(string(text), "\n")
	return len(lines) >= 8 && lines[0] == strconv.Itoa(s.postmaster.Pid) && strings.HasPrefix(lines[7], "ready")
}

// Kill stops the server in immediate mode: its processes exit at once, and the next start runs crash recovery.
// Kill does nothing if the server is stopped.
func (s *Server) Kill() {
	s.t.Helper()
	if s.postmaster == nil {
		return
	}
	_ = s.postmaster.Signal(syscall.SIGQUIT) // this fails only if the process has ended already
	select {
	case <-s.exited:
		s.postmaster = nil
	case <-time.After(patience):
		s.t.Fatal("PostgreSQL did not stop")
	}
}

// Query runs statements as the superuser on a new connection, and returns the rows of the last one as "psql -At" prints
// them: a line for each row, and "|" between columns. A null is "NULL", and the last line has no newline.
func (s *Server) Query(sql string) string {
	s.t.Helper()
	rows, err := s.query(sql)
	if err != nil {
		s.t.Fatalf("%s: %v", sql, err)
	}
	return rows
}

func (s *Server) query(sql string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgconn.Connect(ctx, s.URL())
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil || len(results) == 0 {
		return "", err
	}
	var lines []string
	for _, row := range results[len(results)-1].Rows {
		columns := make([]string, len(row))
		for i, value := range row {
			if columns[i] = string(value); value == nil {
				columns[i] = "NULL"
			}
		}
		lines = append(lines, strings.Join(columns, "|"))
	}
	return strings.Join(lines, "\n"), nil
}

// WriteFile writes a file that only the server can read, such as a TLS key, to the server's data folder.
// A relative path in a setting refers to that folder.
func (s *Server) WriteFile(name string, content []byte) {
	s.t.Helper()
	if err := writeOwned(filepath.Join(s.dir, name), content); err != nil {
		s.t.Fatal(err)
	}
}
