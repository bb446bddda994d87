// Package process runs a plugin as a child process, which speaks the gRPC protocol of
// sdk/proto/plugin.proto. Such a plugin may use the network and files, and may be slow: a call
// delays only the client that it concerns. The process is restarted if it dies or hangs.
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

// Options sets a plugin's limits. A field that is 0 takes its default.
type Options struct {
	// Timeout limits a batch of calls, including the time that it waits for a restart. If the plugin
	// has answered some of the calls by then, the remaining calls are sent as a new batch. A batch
	// that waits because of Concurrency fails only if no other batch is answered for that long. The
	// default is 5 s.
	Timeout time.Duration
	// StartTimeout limits the time to start the process and run the plugin's setup. The default is 10 s.
	StartTimeout time.Duration
	// Concurrency limits how many calls of Run the plugin works on at once. Further calls wait,
	// and clients take turns. Logins may use at most three quarters of the limit. From a limit of
	// four, the last slot is kept for clients that have no call running. The default is 1,024.
	Concurrency int
	// MaxCalls limits the number of calls that are waiting or running. Further calls fail at once.
	// The default is 1,048,576.
	MaxCalls int
	// MaxBytes limits the total size of the running calls that are larger than 64 KiB. Further
	// large calls wait, and a call that is larger than MaxBytes runs alone. Logins may use at most
	// a quarter of the limit. The default is 64 MiB.
	MaxBytes int64
}

// Start runs the executable at path, and waits until the plugin's setup has ended. path is never
// looked up in PATH. ctx applies only to that wait. An error is one line long, and does not repeat the path.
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
	p.running.Go(func() { p.supervise(p.ctx, first) })
	return p, nil
}

// supervisor implements plugins.Plugin. It runs one process at a time, and starts another when the
// process ends.
type supervisor struct {
	path     string
	host     *plugins.Host
	options  Options
	manifest plugins.Manifest

	current atomic.Pointer[status] // written only by supervise
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	lastBatch atomic.Uint64
	calls     atomic.Int64
	// A large login counts against both budgets.
	large, largeLogins budget
}

func newSupervisor(path string, first *session) *supervisor {
	p := &supervisor{path: path, host: first.host, options: first.options, manifest: first.manifest}
	p.large, p.largeLogins = newBudget(p.options.MaxBytes), newBudget(max(p.options.MaxBytes/4, 1))
	p.current.Store(&status{session: first, changed: make(chan struct{})})
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

// status holds the session that serves calls or, if there is none, the reason.
type status struct {
	session *session
	cause   error
	changed chan struct{} // closed when this status is replaced
}

func (p *supervisor) setStatus(s *session, cause error) {
	close(p.current.Swap(&status{s, cause, make(chan struct{})}).changed)
}

func (p *supervisor) Manifest() plugins.Manifest { return p.manifest }

// Try always reports false, because every answer needs a round trip to the process.
func (p *supervisor) Try(*plugins.Call) bool { return false }

// Interrupt ends the stream, which fails the pending calls. Close then only has to wait for the
// process to exit.
func (p *supervisor) Interrupt() { p.stop() }

func (p *supervisor) Close() error {
	p.stop()
	p.running.Wait()
	return nil
}

// The first restart is immediate. The delay before each further restart doubles, from
// minRestartDelay to maxRestartDelay. It is reset once a process has run for stableUptime.
const (
	minRestartDelay = 100 * time.Millisecond
	maxRestartDelay = 5 * time.Second
	stableUptime    = 10 * time.Second
)

func (p *supervisor) supervise(ctx context.Context, s *session) {
	var delay time.Duration
	for {
		began := time.Now()
		cause := s.serve(ctx)
		if ctx.Err() != nil {
			return
		}
		p.setStatus(nil, cause)
		p.host.Report("plugin stopped, and is being restarted", cause)
		if time.Since(began) >= stableUptime {
			delay = 0
		}
		for s = nil; s == nil; delay = min(max(2*delay, minRestartDelay), maxRestartDelay) {
			select {
			case <-time.After(delay):
			case <-ctx.Done():
				return
			}
			if s, cause = p.reopen(ctx); cause != nil && ctx.Err() == nil {
				p.setStatus(nil, cause)
				p.host.Report("plugin did not restart, and will be tried again", cause)
			}
		}
		p.setStatus(s, nil)
	}
}

// reopen starts a new process. It fails if the manifest has changed, because the chain was built
// from the first manifest.
func (p *supervisor) reopen(ctx context.Context) (*session, error) {
	s, err := open(ctx, p.path, p.host, p.options)
	if err != nil {
		return nil, err
	}
	if was, now := &p.manifest, &s.manifest; was.Hooks != now.Hooks || was.Stable != now.Stable || !sameSet(was.Filters, now.Filters) || !sameSet(was.Methods, now.Methods) {
		s.close(exitGrace)
		return nil, fmt.Errorf("its hooks, filters or methods have changed; reload the broker (SIGHUP) to accept the new %s", p.path)
	}
	return s, nil
}

func sameSet(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}
