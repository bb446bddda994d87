package wheel

import (
	"context"
	"runtime"
	"sync"

	"github.com/weirmq/weir/core/internal/fifo"
)

// PacerBatch is how many tasks a Pacer lets run at a time.
const PacerBatch = 512

// Pacer spreads out tasks that fall due together, such as the expiry of 100,000 sessions, so that other work does not
// wait behind all of them.
//
// Up to PacerBatch tasks in each tick are admitted, and their callers run them at once. A small load therefore involves
// no other goroutine, and is as deterministic as its caller. Further tasks are queued. A goroutine runs those in order,
// a batch at a time, and waits before each batch until the earlier tasks have had their effect.
type Pacer struct {
	wait func(context.Context)
	full func() bool
	ctx  context.Context
	stop context.CancelFunc
	done sync.WaitGroup

	mu       sync.Mutex // no other lock is taken while it is held
	admitted int        // since the last tick
	queue    fifo.Queue[func()]
	running  bool // the goroutine exists
}

var taskPool fifo.Pool[func()]

// NewPacer returns a pacer that calls wait before each batch of queued tasks. wait must return if its context ends. A
// batch ends early once full reports true.
func NewPacer(wait func(context.Context), full func() bool) *Pacer {
	p := &Pacer{wait: wait, full: full}
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

// Admit reports whether the caller may run a task at once. If not, the caller must pass the task to Queue.
func (p *Pacer) Admit() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running || p.admitted == PacerBatch {
		return false
	}
	p.admitted++
	return true
}

// Tick lets Admit accept another batch of tasks.
func (p *Pacer) Tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.admitted = 0
}

// Queue makes the pacer's goroutine run task, unless the pacer is stopped first.
func (p *Pacer) Queue(task func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return
	}
	p.queue.Push(&taskPool, task)
	if !p.running {
		p.running = true
		p.done.Go(p.run)
	}
}

func (p *Pacer) run() {
	for {
		p.wait(p.ctx)
		runtime.Gosched() // wait may not have blocked, and on one core nothing else would run
		if p.finishIfIdle() {
			return
		}
		for range PacerBatch {
			task := p.next()
			if task == nil {
				break
			}
			task()
			if p.full() {
				break
			}
		}
	}
}

// finishIfIdle reports whether the goroutine is to exit, because no task is queued or the pacer is stopped.
func (p *Pacer) finishIfIdle() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.queue.Len() == 0 || p.ctx.Err() != nil {
		p.running, p.admitted = false, 0
	}
	return !p.running
}

// next returns the next task, or nil if there is none.
func (p *Pacer) next() func() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.queue.Len() == 0 {
		return nil
	}
	return p.queue.Pop()
}

// Stop abandons the queued tasks, and returns once no task is running.
func (p *Pacer) Stop() {
	p.mu.Lock()
	p.stop()
	p.mu.Unlock()
	p.done.Wait()
}
