// Package load is the load generator. It runs a scenario against a broker, and checks the messages
// that the broker delivers.
//
// A few workers, one for each CPU, own the clients and do all the I/O. The goroutine that calls
// [Run] only moves the workers from one phase to the next, and reads their counts.
package load

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"sync"
	"time"

	"github.com/weirmq/weir/bench/internal/proc"
	"github.com/weirmq/weir/bench/internal/progress"
	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/bench/internal/transport"
)

// Config says which scenario to run, and against which broker.
type Config struct {
	scenario.Scenario
	Target *transport.Target
	Login  Login
	// Broker is the broker's process, or nil if it is not measured.
	Broker *proc.Tree
	// Threads is the number of workers. 0 means one for each CPU.
	Threads int
	// OwnCPUs says that the generator is pinned to CPUs of its own, so polling takes no time from the broker.
	OwnCPUs  bool
	Progress *progress.Line
}

func availableCPUs() int {
	return min(cmp.Or(len(proc.Allowed()), runtime.NumCPU()), runtime.GOMAXPROCS(0))
}

func (c *Config) threads() int {
	return min(cmp.Or(c.Threads, availableCPUs()), c.Connections())
}

// CheckLimits returns an error if this machine's limits on descriptors or ports are too low for the run.
func (c *Config) CheckLimits() error {
	const eachWorker, others = 3, 16
	return c.Target.CheckLimits(c.Connections(), eachWorker*c.threads()+others)
}

// run is a scenario in progress. Once the workers have started, none of its fields change.
type run struct {
	Config
	tag     uint32 // distinguishes this run's clients and messages from any others
	epoch   time.Time
	padding []byte // a blank payload

	workers    []*worker
	publishers []*publisher
	// streams is a table with a column for each publisher, and a row for each subscriber that gets
	// a copy of its messages.
	streams []stream
	sharing []sharing // for each publisher, if the subscription is shared
}

// Run runs the scenario. If all clients had connected before an error, Run returns an outcome
// together with the error.
func Run(ctx context.Context, config Config) (*Outcome, error) {
	if err := config.CheckLimits(); err != nil {
		return nil, err
	}
	resolving, cancel := context.WithTimeout(ctx, config.setupTimeout())
	defer cancel()
	if err := config.Target.Resolve(resolving); err != nil {
		return nil, err
	}
	r := newRun(config)
	stop, err := r.start()
	if err != nil {
		return nil, err
	}
	defer stop()
	defer r.Progress.Clear()

	var outcome *Outcome
	first := r.read()
	if err = r.connectAll(ctx); err == nil {
		outcome = &Outcome{ResidentBefore: first.broker.Resident}
		err = r.measure(ctx, first, outcome)
	}
	return outcome, errors.Join(err, r.disconnectAll(context.WithoutCancel(ctx)))
}

func (r *run) measure(ctx context.Context, first reading, o *Outcome) error {
	defer r.collect(o)
	switch {
	case r.Shape.HasTraffic():
		return r.traffic(ctx, o)
	case r.Shape == scenario.Storm:
		return r.storm(ctx, o)
	default:
		return r.measureIdle(ctx, first, o)
	}
}

func newRun(config Config) *run {
	r := &run{Config: config, tag: rand.Uint32(), epoch: time.Now(), padding: make([]byte, config.Payload)}
	for i := range config.threads() {
		r.workers = append(r.workers, newWorker(r, i))
	}
	if r.Shape != scenario.Connect {
		r.streams = make([]stream, r.Publishers*r.Copies())
	}
	if r.Shape == scenario.Shared {
		r.sharing = make([]sharing, r.Publishers)
	}
	for n := range r.Connections() {
		r.addClient(n)
	}
	return r
}

// addClient creates the nth client. Publishers come first. Both clients of a pair get the same
// worker, so that neither has to wake another worker.
func (r *run) addClient(n int) {
	place := n
	if r.Shape == scenario.Pairs {
		place %= r.Publishers
	}
	w := r.workers[place%len(r.workers)]
	c := &client{worker: w, number: int32(n), slot: int32(len(w.clients))}
	w.clients = append(w.clients, c)
	if r.Shape == scenario.Connect {
		return
	}
	if n < r.Publishers {
		c.pub = newPublisher(c, n)
		r.publishers, w.publishers = append(r.publishers, c.pub), append(w.publishers, c.pub)
	}
	if !r.Shape.HasTraffic() {
		c.sub = r.newSubscriber(n)
	} else if n >= r.Publishers {
		c.sub = r.newSubscriber(n - r.Publishers)
	}
}

func (r *run) newSubscriber(n int) *subscriber {
	switch r.Shape {
	case scenario.FanOut, scenario.FanIn:
		return &subscriber{number: n, streams: r.streams[n*r.Publishers:][:r.Publishers]}
	case scenario.Shared:
		return &subscriber{number: n, streams: r.streams}
	default:
		return &subscriber{number: n, first: n, streams: r.streams[n:][:1]}
	}
}

// start starts the workers. stop ends them, and only then closes their loops, because workers use
// the loops to wake each other.
func (r *run) start() (stop func(), err error) {
	closeLoops := func() {
		r.each(func(w *worker) {
			if w.loop != nil {
				w.loop.Close()
			}
		})
	}
	for _, w := range r.workers {
		if w.loop, err = r.Target.NewLoop(&w.mu, len(w.clients)); err != nil {
			closeLoops()
			return nil, err
		}
	}
	var running sync.WaitGroup
	for _, w := range r.workers {
		running.Go(w.serve)
	}
	return func() {
		r.eachAndWake(func(w *worker) { w.finished = true })
		running.Wait()
		closeLoops()
	}, nil
}

func (r *run) elapsed() time.Duration { return time.Since(r.epoch) }

// each calls f for every worker, while holding that worker's mutex.
func (r *run) each(f func(*worker)) {
	for _, w := range r.workers {
		w.mu.Lock()
		f(w)
		w.mu.Unlock()
	}
}

// eachAndWake is like each, but also wakes the workers so that they act on the change.
func (r *run) eachAndWake(f func(*worker)) {
	r.each(func(w *worker) {
		f(w)
		w.loop.Wake()
	})
}
