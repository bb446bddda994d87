// Package load is the generator: it plays a scenario against a broker, and checks what comes back.
//
// A few workers, one for each CPU, own the clients and do all the I/O. The goroutine that calls
// [Run] only moves them from one phase to the next, and reads their counts.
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

// Config says what to run, and against what.
type Config struct {
	scenario.Scenario
	Target *transport.Target
	Login  Login
	// Broker is nil if its process is not measured.
	Broker *proc.Tree
	// Threads is the number of workers, or 0 for one a CPU.
	Threads  int
	Progress *progress.Line
}

func availableCPUs() int {
	return min(cmp.Or(len(proc.Allowed()), runtime.NumCPU()), runtime.GOMAXPROCS(0))
}

func (c *Config) threads() int {
	return min(cmp.Or(c.Threads, availableCPUs()), c.Connections())
}

// CheckRoom reports whether this machine's limits allow the run.
func (c *Config) CheckRoom() error {
	const eachWorker, others = 3, 16
	return c.Target.CheckRoom(c.Connections(), eachWorker*c.threads()+others)
}

// run is a scenario under way. Once the workers have started, none of its fields change.
type run struct {
	Config
	tag     uint32 // tells this run's clients and messages from any others
	epoch   time.Time
	padding []byte // a blank payload

	workers    []*worker
	publishers []*publisher
	// streams has a row for each copy of a message, with a column for each publisher.
	streams []stream
	sharing []sharing // for each publisher, if the subscription is shared
}

// Run plays the scenario. There is an outcome, also with an error, if all clients had connected.
func Run(ctx context.Context, config Config) (*Outcome, error) {
	if err := config.CheckRoom(); err != nil {
		return nil, err
	}
	resolving, cancel := context.WithTimeout(ctx, config.setupPatience())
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
	if err = r.join(ctx); err == nil {
		outcome = &Outcome{ResidentBefore: first.broker.Resident}
		err = r.play(ctx, first, outcome)
	}
	return outcome, errors.Join(err, r.leave(context.WithoutCancel(ctx)))
}

func (r *run) play(ctx context.Context, first reading, o *Outcome) error {
	defer r.collect(o)
	switch {
	case r.Shape.HasTraffic():
		return r.traffic(ctx, o)
	case r.Shape == scenario.Storm:
		return r.storm(ctx, o)
	default:
		return r.stay(ctx, first, o)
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

// addClient makes the nth client. Publishers come first. The two of a pair have the same worker,
// so that neither has to wake another.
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

// start starts the workers. stop ends them, and then closes their loops, which they wake one another through.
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
		r.tell(func(w *worker) { w.finished = true })
		running.Wait()
		closeLoops()
	}, nil
}

func (r *run) elapsed() time.Duration { return time.Since(r.epoch) }

// each calls f for every worker, between two of its turns.
func (r *run) each(f func(*worker)) {
	for _, w := range r.workers {
		w.mu.Lock()
		f(w)
		w.mu.Unlock()
	}
}

// tell is each for changes that the workers must act on.
func (r *run) tell(f func(*worker)) {
	r.each(func(w *worker) {
		f(w)
		w.loop.Wake()
	})
}
