package process

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// grace is how long a plugin has to exit by itself, once its stream has ended.
const grace = time.Second

// session is one process and the stream to it.
type session struct {
	host    *plugins.Host
	options Options
	child   *child
	// ctx ends when the session can serve no more calls, and has the cause.
	ctx     context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup

	// ready is closed when the setup has ended, and the two fields after it are set.
	ready      chan struct{}
	manifest   plugins.Manifest
	maxMessage int

	out           chan piece
	replies       budget // the room for them in out
	slots, logins chan struct{}
	heard         atomic.Bool // since the watchdog's last tick

	mu                sync.Mutex
	pending           map[uint64]*batch // sent, and not fully answered
	ticks, answeredAt int
}

// streamError is the end of the stream. If the process has died, that is the better explanation.
type streamError struct{ error }

func newSession(host *plugins.Host, options Options) *session {
	s := &session{
		host: host, options: options, ready: make(chan struct{}), out: make(chan piece, maxPieces),
		slots: make(chan struct{}, options.Concurrency), logins: make(chan struct{}, max(options.Concurrency*3/4, 1)),
		replies: newBudget(replyBytes), pending: map[uint64]*batch{},
	}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	return s
}

// open starts a process, and waits for its setup.
func open(ctx context.Context, path string, host *plugins.Host, options Options) (*session, error) {
	s := newSession(host, options)
	s.child = newChild(path, host)
	ctx, cancel := context.WithTimeoutCause(ctx, options.StartTimeout, lateStart(options.StartTimeout))
	defer cancel()
	stream, err := s.child.connect(ctx)
	if err != nil {
		s.close(0)
		return nil, err
	}
	s.running.Go(func() { s.send(stream) })
	s.running.Go(func() { s.end(s.receive(stream)) })
	s.running.Go(s.outlive)
	select {
	case <-s.ready:
		return s, nil
	case <-s.ctx.Done():
		return nil, s.finish()
	case <-ctx.Done():
		s.close(0)
		return nil, fmt.Errorf("its setup did not end: %w", context.Cause(ctx))
	}
}

// outlive lets the stream deliver the last words of a process that has exited. It ends the session
// only if something else holds the socket open.
func (s *session) outlive() {
	<-s.child.exited
	select {
	case <-s.ctx.Done():
	case <-time.After(grace):
		s.end(streamError{io.EOF})
	}
}

// lateStart is the cause of a start's time-out.
type lateStart time.Duration

func (l lateStart) Error() string { return fmt.Sprintf("timed out after %v", time.Duration(l)) }
func (lateStart) Unwrap() error   { return context.DeadlineExceeded }

// serve returns when ctx or the session has ended, and the process is gone.
func (s *session) serve(ctx context.Context) error {
	dog := watchdog{session: s}
	ticker := time.NewTicker(dog.patience() / patientTicks)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if err := dog.tick(); err != nil {
				s.close(0)
				return err
			}
		case <-s.ctx.Done():
			return s.finish()
		case <-ctx.Done():
			s.close(grace)
			return ctx.Err()
		}
	}
}

// finish closes a session that has ended by itself, and says why it has.
func (s *session) finish() error {
	cause := context.Cause(s.ctx)
	if exited := s.close(grace); exited && errors.As(cause, new(streamError)) {
		return s.child.epitaph()
	}
	return cause
}

var errClosed = errors.New("the plugin is closed")

// close reports whether the process exited by itself, within the wait.
func (s *session) close(wait time.Duration) bool {
	s.end(errClosed)
	exited := s.child.stop(wait)
	s.running.Wait()
	return exited
}

func (s *session) send(stream wire.Plugin_SessionClient) {
	var settings hook.Pairs
	for name, value := range s.host.Settings() {
		settings = append(settings, hook.Pair{Name: name, Value: value})
	}
	err := stream.Send(&wire.ToPlugin{Start: &wire.Start{Settings: wire.EncodePairs(settings)}})
	if err == nil {
		err = wire.Pump(stream, s.out, s.encode, s.ctx.Done())
	}
	if err != nil && !errors.Is(err, io.EOF) { // after an EOF, receive learns the real cause
		s.end(streamError{fmt.Errorf("its stream broke: %s", oneLine(err.Error()))})
	}
	_ = stream.CloseSend()
}

func (s *session) encode(p piece) []byte {
	if p.batch != nil {
		return s.take(p.batch)
	}
	m := &wire.ToPlugin{Ping: p.reply == nil}
	if p.reply != nil {
		m.Replies = []*wire.Reply{p.reply}
		s.replies.give(replyWeight(p.reply))
	}
	encoded, _ := proto.Marshal(m) // only a string can fail to encode, and these hold none
	return encoded
}

func (s *session) receive(stream wire.Plugin_SessionClient) error {
	for {
		m, answers, err := wire.ReceiveToBroker(stream)
		if errors.Is(err, io.EOF) {
			return streamError{errors.New("it ended its stream")}
		} else if err != nil {
			return streamError{fmt.Errorf("its stream broke: %s", oneLine(err.Error()))}
		}
		if m.Pong || len(answers) > 0 { // requests do not show that it still reads
			s.heard.Store(true)
		}
		for _, request := range m.Requests {
			if reply := s.call(request); reply != nil {
				s.reply(reply)
			}
		}
		if m.Ready != nil {
			if err := s.accept(m.Ready); err != nil {
				return err
			}
		}
		for _, part := range answers {
			if err := s.collect(part); err != nil {
				return err
			}
		}
	}
}

// usualMessage is the limit of a gRPC server that has been told no other.
const usualMessage = 4 << 20

// fits reports whether the plugin can receive so many bytes, with what a message adds to them.
func (s *session) fits(size int) bool { return size <= s.maxMessage-64 }

func (s *session) accept(ready *wire.Ready) error {
	switch {
	case s.maxMessage != 0:
		return errors.New("it broke the protocol: it was ready twice")
	case ready.Error != nil:
		return fmt.Errorf("its setup failed: %s", oneLine(string(ready.Error[:min(len(ready.Error), maxLine)])))
	}
	s.manifest.Hooks, s.manifest.Stable = hook.Kind(min(ready.Hooks, math.MaxUint16)), hook.Kind(min(ready.Stable, math.MaxUint16))
	for _, filter := range ready.Filters {
		s.manifest.Filters = append(s.manifest.Filters, string(filter))
	}
	for _, method := range ready.Methods {
		s.manifest.Methods = append(s.manifest.Methods, string(method))
	}
	if err := s.manifest.Check(); err != nil {
		return err
	}
	s.maxMessage = int(min(max(ready.MaxMessageBytes, usualMessage), math.MaxInt32))
	close(s.ready)
	return nil
}
