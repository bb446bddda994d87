// Package natslog implements the cluster's transport on NATS. A JetStream stream is the replicated log, and core NATS
// carries the other messages between nodes. The package either runs a NATS server in this process, or connects to
// existing servers.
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

// Config configures a transport. Set either URLs or Listen.
type Config struct {
	// Cluster is the cluster's name, which is part of the names of the stream and the subjects. Node is this node's name.
	Cluster, Node string
	// Limit is the maximum size of the stream, in bytes.
	Limit  int64
	TLS    *tls.Config
	Logger *slog.Logger

	// URLs are the addresses of existing servers. Credentials is the path of a NATS credentials file, or empty.
	URLs        []string
	Credentials string

	// Listen is the address at which the embedded server accepts routes from other servers. Peers has that address
	// for the other nodes, and may include this node. Advertise, if set, is the address at which the others reach
	// this node.
	Listen, Advertise string
	Peers             []string
	Secret            []byte
	// Dir is the folder for the embedded server's files.
	Dir string
}

// Transport implements cluster.Transport.
type Transport struct {
	Config
	server inProcess // holds nil if existing servers are used
	conn   *nats.Conn
	js     jetstream.JetStream
	reader reader
	// unanswered is set if the last Append timed out.
	unanswered atomic.Bool
	// permissionErr is the first permission violation that the servers have reported.
	permissionErr atomic.Pointer[error]

	restartMu  sync.Mutex // keeps Repair and Close from overlapping
	closing    atomic.Bool
	handlers   sync.WaitGroup
	handlersMu sync.Mutex // keeps a handler from starting after Close has begun
	slots      chan struct{}
}

// maxConcurrentRequests limits how many requests are handled at once.
const maxConcurrentRequests = 64

// New starts the embedded server or connects to the existing ones. It does not wait for other nodes.
func New(config Config) (_ *Transport, err error) {
	t := &Transport{Config: config, slots: make(chan struct{}, maxConcurrentRequests)}
	options := []nats.Option{
		nats.Name("weir " + config.Node), nats.MaxReconnects(-1), nats.ReconnectWait(250 * time.Millisecond), nats.NoEcho(),
		nats.ReconnectBufSize(-1), // do not buffer while disconnected: callers resend what still matters
		nats.PingInterval(time.Second), nats.MaxPingsOutstanding(3), nats.FlusherTimeout(5 * time.Second),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			config.Logger.Warn("NATS reports an error", "cause", err)
			if errors.Is(err, nats.ErrPermissionViolation) {
				t.permissionErr.CompareAndSwap(nil, &err)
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
		_ = t.Close() // the first error is the one to report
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
		if t.beginHandler() {
			defer t.handlers.Done()
			receive(m.Data)
		}
	})
	if err != nil {
		return err
	}
	return sub.SetPendingLimits(nats.DefaultSubPendingMsgsLimit, 256<<20)
}

// beginHandler registers a running handler for Close to wait for. It reports false if the transport is closing.
func (t *Transport) beginHandler() bool {
	t.handlersMu.Lock()
	defer t.handlersMu.Unlock()
	if !t.closing.Load() {
		t.handlers.Add(1)
	}
	return !t.closing.Load()
}

// Send implements cluster.Transport.
func (t *Transport) Send(name string, message []byte) {
	_ = t.conn.Publish(t.subject("to", name), message) // Send may lose messages anyway
}

// Serve implements cluster.Transport.
func (t *Transport) Serve(name string, answer func([]byte) []byte) error {
	_, err := t.conn.Subscribe(t.subject("ask", name), func(m *nats.Msg) {
		if !t.beginHandler() {
			return
		}
		t.slots <- struct{}{}
		go func() {
			defer t.handlers.Done()
			_ = m.Respond(answer(m.Data)) // if this fails, the request times out
			<-t.slots
		}()
	})
	return err
}

// Request implements cluster.Transport.
func (t *Transport) Request(ctx context.Context, name string, request []byte) ([]byte, error) {
	answer, err := t.conn.RequestWithContext(ctx, t.subject("ask", name), request)
	if errors.Is(err, nats.ErrNoResponders) {
		return nil, cluster.ErrUnreachable
	}
	if err != nil {
		return nil, err
	}
	return answer.Data, nil
}

// Close implements cluster.Transport.
func (t *Transport) Close() error {
	t.handlersMu.Lock()
	t.closing.Store(true)
	t.handlersMu.Unlock()
	if t.conn != nil {
		t.conn.Close()
	}
	t.handlers.Wait()
	t.restartMu.Lock()
	defer t.restartMu.Unlock()
	if e := t.server.Load(); e != nil {
		return e.stop(t.streamName())
	}
	return nil
}
