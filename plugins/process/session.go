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

	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// exitGrace is how long a plugin has to exit by itself, once its stream has ended.
const exitGrace = time.Second

// session is one run of the plugin's process, and the gRPC stream to that process.
type session struct {
	host    *plugins.Host
	options Options
	child   *child
	// ctx is cancelled, with the reason as its cause, when the session can serve no more calls.
	ctx     context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup

	// ready is closed when the plugin's setup has ended. manifest and maxMessage are set by then.
	ready      chan struct{}
	manifest   plugins.Manifest
	maxMessage int

	out       chan outgoing
	replies   budget // limits the replies in out
	slots     *hookslots.Slots
	responded atomic.Bool // whether the plugin has answered since the watchdog's last tick

	mu                sync.Mutex
	pending           map[uint64]*batch // batches that are sent and not fully answered
	ticks, answeredAt int
}

// streamError says that the stream has ended. If the process has exited too, finish reports the
// exit instead, which explains more.
type streamError struct{ error }

func newSession(host *plugins.Host, options Options) *session {
	s := &session{
		host: host, options: options, ready: make(chan struct{}), out: make(chan outgoing, maxOutgoing),
		replies: newBudget(replyBytes), pending: map[uint64]*batch{},
	}
	s.ctx, s.end = context.WithCancelCause(context.Background())
	s.slots = hookslots.New(options.Concurrency, ^hook.Kind(0), options.Timeout, s.ctx.Done()) // the hooks are not known yet
	return s
}

// open starts a process, and waits for its setup.
func open(ctx context.Context, path string, host *plugins.Host, options Options) (*session, error) {
	s := newSession(host, options)
	s.child = newChild(path, host)
	ctx, cancel := context.WithTimeoutCause(ctx, options.StartTimeout, startTimeoutError(options.StartTimeout))
	defer cancel()
	stream, err := s.child.connect(ctx)
	if err != nil {
		s.close(0)
		return nil, err
	}
	s.running.Go(func() { s.send(stream) })
	s.running.Go(func() { s.end(s.receive(stream)) })
	s.running.Go(s.endAfterExit)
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

// endAfterExit ends the session if the stream is still open a while after the process has exited,
// which happens if another process holds the socket. The delay lets the stream deliver the plugin's
// last messages.
func (s *session) endAfterExit() {
	<-s.child.exited
	select {
	case <-s.ctx.Done():
	case <-time.After(exitGrace):
		s.end(streamError{io.EOF})
	}
}

// startTimeoutError is the error for a start that timed out.
type startTimeoutError time.Duration

func (l startTimeoutError) Error() string { return fmt.Sprintf("timed out after %v", time.Duration(l)) }
func (startTimeoutError) Unwrap() error   { return context.DeadlineExceeded }

// serve runs the watchdog until ctx or the session ends. When it returns, the process has exited.
func (s *session) serve(ctx context.Context) error {
	dog := watchdog{session: s}
	ticker := time.NewTicker(dog.timeout() / timeoutTicks)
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
			s.close(exitGrace)
			return ctx.Err()
		}
	}
}

// finish closes a session that has ended by itself, and returns the reason that it ended.
func (s *session) finish() error {
	cause := context.Cause(s.ctx)
	if exited := s.close(exitGrace); exited && errors.As(cause, new(streamError)) {
		return s.child.exitError()
	}
	return cause
}

var errClosed = errors.New("the plugin is closed")

// close ends the session and stops the process. It reports whether the process exited by itself within wait.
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

func (s *session) encode(p outgoing) []byte {
	if p.batch != nil {
		return s.markSent(p.batch)
	}
	m := &wire.ToPlugin{Ping: p.reply == nil}
	if p.reply != nil {
		m.Replies = []*wire.Reply{p.reply}
		s.replies.release(replyWeight(p.reply))
	}
	encoded, _ := proto.Marshal(m) // only a string field can fail to encode, and this message has none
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
		if m.Pong || len(answers) > 0 { // a request does not prove that the plugin still reads its stream
			s.responded.Store(true)
		}
		for _, request := range m.Requests {
			if reply := s.callHost(request); reply != nil {
				s.reply(reply)
			}
		}
		if m.Ready != nil {
			if err := s.handleReady(m.Ready); err != nil {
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

// defaultMaxMessage is the default limit of a gRPC server on the size of a message.
const defaultMaxMessage = 4 << 20

// fits reports whether the plugin can receive size bytes plus the overhead of a message.
func (s *session) fits(size int) bool { return size <= s.maxMessage-64 }

func (s *session) handleReady(ready *wire.Ready) error {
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
	s.maxMessage = int(min(max(ready.MaxMessageBytes, defaultMaxMessage), math.MaxInt32))
	close(s.ready)
	return nil
}
