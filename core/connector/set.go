package connector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"time"

	"github.com/weirmq/weir/core"
)

// Set runs a broker's connectors. A broker can have only one. Its methods are safe for concurrent use.
type Set struct {
	broker *core.Broker
	logger *slog.Logger

	mu      sync.Mutex
	runners map[string]*runner
	// stopRetiring ends the goroutine that retires the removed connectors, and waits for it.
	stopRetiring func()
}

// NewSet returns an empty set. logger may be nil for slog.Default. Close the set before the broker.
func NewSet(broker *core.Broker, logger *slog.Logger) *Set {
	return &Set{broker: broker, logger: cmp.Or(logger, slog.Default()), runners: map[string]*runner{}, stopRetiring: func() {}}
}

// declareTimeout is how long Apply waits for the disk, or for the cluster.
const declareTimeout = 10 * time.Second

// Apply makes configs the set's connectors: it starts the new ones, restarts those that have changed, and stops the others. If a
// config is wrong, it changes nothing.
//
// A connector that is not among them, from this or an earlier run of the program, collects no more messages, but keeps its
// backlog. In a cluster that happens once no node has it. Durable consumers without a Kind are not connectors, and are left alone.
//
// If the broker is ready, Apply returns once the connectors get every new message. It does not wait for the other sides.
func (s *Set) Apply(ctx context.Context, configs ...Config) error {
	wanted := map[string]Config{}
	for _, config := range configs {
		config.Driver.Configure(&config.Consumer)
		name := config.Consumer.Name
		if err := config.Consumer.Check(); err != nil {
			return fmt.Errorf("connector %.100q: %w", name, err)
		}
		if _, twice := wanted[name]; twice {
			return fmt.Errorf("two connectors have the name %q", name)
		}
		wanted[name] = config
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopRetiring()
	s.stopExcept(wanted)
	var errs []error
	started := map[string]*runner{}
	for name, config := range wanted {
		if s.runners[name] != nil {
			continue
		}
		if r, err := startRunner(s.broker, s.logger, config); err != nil {
			errs = append(errs, err)
		} else {
			s.runners[name], started[name] = r, r
		}
	}
	retired := s.startRetiring()
	if s.broker.Ready() == nil {
		ctx, cancel := context.WithTimeout(ctx, declareTimeout)
		defer cancel()
		for name, r := range started {
			if err := r.consumer.Declared(ctx); err != nil {
				errs = append(errs, fmt.Errorf("connector %q does not collect messages yet: %w", name, err))
			}
		}
		select {
		case <-retired:
		case <-ctx.Done():
		}
	}
	return errors.Join(errs...)
}

// stopExcept stops the runners that are not in wanted as they are.
func (s *Set) stopExcept(wanted map[string]Config) {
	var stopping []*runner
	for name, r := range s.runners {
		next := wanted[name]
		if next.Revision == "" || next.Revision != r.config.Revision || !reflect.DeepEqual(next.Consumer, r.config.Consumer) {
			r.cancel()
			stopping = append(stopping, r)
			delete(s.runners, name)
		}
	}
	for _, r := range stopping {
		r.wait()
	}
}

// startRetiring retires the removed connectors on a goroutine of its own, which tries again until the broker can answer. The
// result is closed after the first attempt.
func (s *Set) startRetiring() <-chan struct{} {
	ctx, cancel := context.WithCancel(context.Background())
	attempted, done := make(chan struct{}), make(chan struct{})
	s.stopRetiring = func() {
		cancel()
		<-done
	}
	go func() {
		defer close(done)
		err := s.retireRemoved(ctx)
		close(attempted)
		for err != nil && !errors.Is(err, core.ErrClosed) {
			select {
			case <-time.After(time.Second):
				err = s.retireRemoved(ctx)
			case <-ctx.Done():
				return
			}
		}
	}()
	return attempted
}

func (s *Set) retireRemoved(ctx context.Context) error {
	consumers, err := s.broker.Consumers(ctx)
	for _, c := range consumers {
		if !c.Stopped || c.Kind == "" || len(c.Filters) == 0 {
			continue
		}
		if failure := s.broker.RetireConsumer(ctx, c.Name); failure != nil {
			err = failure
			continue
		}
		s.logger.Warn("connector is not in the configuration, and collects no more messages; its backlog stays until it is deleted",
			"connector", c.Name, "backlog", c.Backlog, "parked", c.Parked)
	}
	return err
}

// Close stops all connectors. Their backlogs go on collecting messages for as long as the broker runs.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopRetiring()
	s.stopExcept(nil)
}
