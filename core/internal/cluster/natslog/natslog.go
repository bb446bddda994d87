// Package natslog is the cluster's transport on NATS: a JetStream stream as the log, and core NATS
// for all else. It runs a server in this process, or uses those of an existing cluster.
package natslog

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/weirmq/weir/core/internal/cluster"
)

// Config configures a transport. Either URLs or Listen is set.
type Config struct {
	// Cluster names the stream and the subjects, and Node this node.
	Cluster, Node string
	// Limit is the most bytes that the stream takes.
	Limit  int64
	TLS    *tls.Config
	Logger *slog.Logger

	// URLs are those of existing servers. Credentials names a file of them, if any.
	URLs        []string
	Credentials string

	// Listen is where the embedded server takes routes, and Peers where all nodes do, with or without this one.
	// Advertise, if set, is where others reach it.
	Listen, Advertise string
	Peers             []string
	Secret            []byte
	// Dir holds the server's files.
	Dir string
}

// Transport implements cluster.Transport.
type Transport struct {
	Config
	server inProcess // empty with existing servers
	conn   *nats.Conn
	js     jetstream.JetStream
	reader reader
	// unanswered says that the last append has had no answer.
	unanswered atomic.Bool
	// forbidden is the first thing that the servers have not permitted.
	forbidden atomic.Pointer[error]

	restart  sync.Mutex // orders a repair with the stop of the server
	closing  atomic.Bool
	handlers sync.WaitGroup
	admit    sync.Mutex // orders closing with the start of a handler
	slots    chan struct{}
}

// maxAnswering bounds the requests that are answered at once.
const maxAnswering = 64

// New starts or connects to a server. It does not wait for other nodes.
func New(config Config) (_ *Transport, err error) {
	t := &Transport{Config: config, slots: make(chan struct{}, maxAnswering)}
	options := []nats.Option{
		nats.Name("weir " + config.Node), nats.MaxReconnects(-1), nats.ReconnectWait(250 * time.Millisecond), nats.NoEcho(),
		nats.ReconnectBufSize(-1), // what could not be sent is sent anew, if it still matters
		nats.PingInterval(time.Second), nats.MaxPingsOutstanding(3), nats.FlusherTimeout(5 * time.Second),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if config.Logger.Warn("NATS reports an error", "cause", err); errors.Is(err, nats.ErrPermissionViolation) {
				t.forbidden.CompareAndSwap(nil, &err)
			}
		}),
	}
	switch {
	case len(config.URLs) == 0:
		token := rand.Text()
		if err := t.server.start(&config, token); err != nil {
			return nil, err
		}
		options = append(options, nats.InProcessServer(&t.server), nats.Token(token), nats.MaxPingsOutstanding(1<<20), nats.FlusherTimeout(0))
	case config.TLS != nil:
		options = append(options, nats.Secure(config.TLS))
	}
	if config.Credentials != "" {
		options = append(options, nats.UserCredentials(config.Credentials))
	}
	if t.conn, err = nats.Connect(strings.Join(config.URLs, ","), options...); err == nil {
		t.js, err = jetstream.New(t.conn)
	}
	if err == nil {
		err = checkServer(t.conn.ConnectedServerVersion(), t.conn.MaxPayload())
	}
	if err != nil {
		t.Close()
		return nil, fmt.Errorf("connect to NATS: %w", err)
	}
	return t, nil
}

func checkServer(version string, maxPayload int64) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err == nil && major == 2 && minor < 11 {
		return fmt.Errorf("its version is %.20q, and must be at least 2.11", version)
	}
	if maxPayload < cluster.MaxMessage+4096 {
		return fmt.Errorf("its max_payload is %d bytes, and must be at least the default, 1 MiB", maxPayload)
	}
	return nil
}

func (t *Transport) subject(parts ...string) string {
	return "weir." + t.Cluster + "." + strings.Join(parts, ".")
}

// Listen implements cluster.Transport.
func (t *Transport) Listen(name string, receive func([]byte)) error {
	sub, err := t.conn.Subscribe(t.subject("to", name), func(m *nats.Msg) {
		if t.enter() {
			defer t.handlers.Done()
			receive(m.Data)
		}
	})
	if err != nil {
		return err
	}
	return sub.SetPendingLimits(nats.DefaultSubPendingMsgsLimit, 256<<20)
}

func (t *Transport) enter() bool {
	t.admit.Lock()
	defer t.admit.Unlock()
	if !t.closing.Load() {
		t.handlers.Add(1)
	}
	return !t.closing.Load()
}

// Send implements cluster.Transport.
func (t *Transport) Send(name string, message []byte) {
	_ = t.conn.Publish(t.subject("to", name), message) // like a loss on the way
}

// Serve implements cluster.Transport.
func (t *Transport) Serve(name string, answer func([]byte) []byte) error {
	_, err := t.conn.Subscribe(t.subject("ask", name), func(m *nats.Msg) {
		if !t.enter() {
			return
		}
		t.slots <- struct{}{}
		go func() {
			defer t.handlers.Done()
			_ = m.Respond(answer(m.Data)) // the asker's time runs out
			<-t.slots
		}()
	})
	return err
}

// Request implements cluster.Transport.
func (t *Transport) Request(ctx context.Context, name string, request []byte) ([]byte, error) {
	answer, err := t.conn.RequestWithContext(ctx, t.subject("ask", name), request)
	if errors.Is(err, nats.ErrNoResponders) {
		return nil, cluster.ErrNobody
	}
	if err != nil {
		return nil, err
	}
	return answer.Data, nil
}

// Close implements cluster.Transport.
func (t *Transport) Close() {
	t.admit.Lock()
	t.closing.Store(true)
	t.admit.Unlock()
	if t.conn != nil {
		t.conn.Close()
	}
	t.handlers.Wait()
	t.restart.Lock()
	defer t.restart.Unlock()
	if e := t.server.Load(); e != nil {
		e.stop(t.streamName())
	}
}
