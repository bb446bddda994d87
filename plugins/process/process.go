// Package process runs a plugin as a child process, which speaks the gRPC protocol of
// sdk/proto/plugin.proto. Such a plugin may use the network and files, and take its time: only the
// client that it is asked about waits. It is restarted if it dies or hangs.
package process

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/plugins"
)

// Options bounds a plugin. A field that is 0 has its default.
type Options struct {
	// Timeout bounds a batch, with its wait for a turn or for a restart. If the plugin has answered
	// some of it by then, the rest is a new batch. The default is 5 s.
	Timeout time.Duration
	// StartTimeout bounds a start, with the plugin's setup. The default is 10 s.
	StartTimeout time.Duration
	// Concurrency bounds the Runs that the plugin works on at once; the others wait. Logins get at
	// most three quarters of it. The default is 1,024.
	Concurrency int
	// MaxCalls bounds the calls that wait or run; more fail at once. The default is 1,048,576.
	MaxCalls int
	// MaxBytes bounds the calls of over 64 KiB that are under way; the others wait. One that is
	// larger still goes alone. Logins get at most a quarter of it. The default is 64 MiB.
	MaxBytes int64
}

// Start runs the executable at path, which is never looked up in PATH, and waits until its setup has
// ended. ctx bounds only that wait. The error is one line, and does not repeat the path.
func Start(ctx context.Context, path string, host *plugins.Host, options Options) (plugins.Plugin, error) {
	o := &options
	if o.Timeout < 0 || o.StartTimeout < 0 || o.Concurrency < 0 || o.MaxCalls < 0 || o.MaxBytes < 0 {
		return nil, errors.New("a limit is negative")
	}
	o.Timeout, o.StartTimeout = cmp.Or(o.Timeout, 5*time.Second), cmp.Or(o.StartTimeout, 10*time.Second)
	o.Concurrency, o.MaxCalls, o.MaxBytes = cmp.Or(o.Concurrency, 1024), cmp.Or(o.MaxCalls, 1<<20), cmp.Or(o.MaxBytes, 64<<20)
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	first, err := open(ctx, path, host, options)
	if err != nil {
		return nil, err
	}
	p := newSupervisor(path, first)
	p.running.Go(func() { p.supervise(p.life, first) })
	return p, nil
}

// supervisor is the plugin, across the processes that run it one after another.
type supervisor struct {
	path     string
	host     *plugins.Host
	options  Options
	manifest plugins.Manifest

	current atomic.Pointer[status] // written by supervise alone
	life    context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	lastBatch atomic.Uint64
	calls     atomic.Int64
	// A large login takes room in both.
	large, largeLogins budget
}

func newSupervisor(path string, first *session) *supervisor {
	p := &supervisor{path: path, host: first.host, options: first.options, manifest: first.manifest}
	p.large, p.largeLogins = newBudget(p.options.MaxBytes), newBudget(max(p.options.MaxBytes/4, 1))
	p.current.Store(&status{session: first, changed: make(chan struct{})})
	p.life, p.stop = context.WithCancel(context.Background())
	return p
}

// status is the session that serves calls, or why there is none.
type status struct {
	session *session
	cause   error
	changed chan struct{} // closed when this status is replaced
}

func (p *supervisor) announce(s *session, cause error) {
	close(p.current.Swap(&status{s, cause, make(chan struct{})}).changed)
}

func (p *supervisor) Manifest() plugins.Manifest { return p.manifest }

// Try reports false: an answer takes a trip to another process.
func (p *supervisor) Try(*plugins.Call) bool { return false }

// Interrupt ends the stream, and with it the calls. Close then only waits for the process to go.
func (p *supervisor) Interrupt() { p.stop() }

func (p *supervisor) Close() error {
	p.stop()
	p.running.Wait()
	return nil
}

// The first restart is at once. Later ones wait ever longer, until a process has proved steady.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = 5 * time.Second
	steady       = 10 * time.Second
)

func (p *supervisor) supervise(ctx context.Context, s *session) {
	var pause time.Duration
	for {
		began := time.Now()
		cause := s.serve(ctx)
		if ctx.Err() != nil {
			return
		}
		p.announce(nil, cause)
		p.host.Report("plugin stopped, and is being restarted", cause)
		if time.Since(began) >= steady {
			pause = 0
		}
		for s = nil; s == nil; pause = min(max(2*pause, firstPause), longestPause) {
			select {
			case <-time.After(pause):
			case <-ctx.Done():
				return
			}
			if s, cause = p.reopen(ctx); cause != nil && ctx.Err() == nil {
				p.announce(nil, cause)
				p.host.Report("plugin did not restart, and will be tried again", cause)
			}
		}
		p.announce(s, nil)
	}
}

// reopen refuses another manifest, because the chain has been built on the first.
func (p *supervisor) reopen(ctx context.Context) (*session, error) {
	s, err := open(ctx, p.path, p.host, p.options)
	if err != nil {
		return nil, err
	}
	if was, now := &p.manifest, &s.manifest; was.Hooks != now.Hooks || was.Stable != now.Stable || !sameSet(was.Filters, now.Filters) || !sameSet(was.Methods, now.Methods) {
		s.close(grace)
		return nil, fmt.Errorf("its hooks, filters or methods have changed; reload the broker (SIGHUP) to accept the new %s", p.path)
	}
	return s, nil
}

func sameSet(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}
