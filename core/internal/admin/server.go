// Package admin is the broker's HTTP side: the JSON API, health checks, metrics and profiles.
package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/plugins"
)

// Config is what a server needs of its broker.
type Config struct {
	Engine  *broker.Broker
	Limits  broker.Limits
	Started time.Time
	DataDir string
	Version string
	Logger  *slog.Logger
	// MaxConnections bounds the sockets. Half of them may be traces, backups and profiles.
	MaxConnections int

	// The rest may be nil.

	Plugins *plugins.Chain
	TLS     *tls.Config
	Reload  func(context.Context) adminapi.Reload
}

// Server serves one broker, and must be closed before it.
type Server struct {
	Config
	token    token
	listener *listener
	http     *http.Server
	public   http.Handler
	sampler  *sampler
	// streams and reloading are semaphores.
	streams, reloading chan struct{}

	ctx  context.Context
	stop context.CancelCauseFunc
	// running counts every goroutine that may use the engine, those of the connections too.
	running sync.WaitGroup
}

const (
	// requestTimeout is for a TLS handshake, and for a request up to its last byte.
	requestTimeout = 5 * time.Second
	idleTimeout    = 2 * time.Minute
	// maxHeader has room for the longest id or topic with every byte escaped.
	maxHeader = 256 << 10
	// farewell is how long Close lets the last replies be written.
	farewell = 250 * time.Millisecond
)

var errStopping = errors.New("the broker is shutting down")

// Start serves on ln, which it will close unless it returns an error.
func Start(ln net.Listener, config Config) (*Server, error) {
	secret, err := loadToken(config.DataDir, config.Logger)
	if err != nil {
		return nil, err
	}
	s := &Server{
		Config: config, token: secret, listener: newListener(ln, config.MaxConnections),
		streams: make(chan struct{}, config.MaxConnections/2), reloading: make(chan struct{}, 1),
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	s.public, s.sampler = s.publicRoutes(), newSampler(s.read)
	s.http = &http.Server{
		Handler: http.HandlerFunc(s.serve), ReadTimeout: requestTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader,
		BaseContext: func(net.Listener) context.Context { return s.ctx }, ConnContext: withConn, ConnState: s.track,
		ErrorLog: log.New(&errorLog{logger: s.Logger, started: time.Now()}, "", 0),
		// HTTP/2 would put any number of requests inside the bound on connections.
		Protocols: new(http.Protocols),
	}
	s.http.Protocols.SetHTTP1(true)
	if ln = s.listener; s.TLS != nil {
		ln = tls.NewListener(ln, forHTTP1(s.TLS))
	}
	s.running.Go(func() { s.sampler.run(s.ctx) })
	s.running.Go(func() {
		if err := s.http.Serve(ln); s.ctx.Err() == nil {
			s.Logger.Error("the admin port has failed", "cause", err)
		}
	})
	return s, nil
}

// forHTTP1 returns a copy that offers no other protocol, whatever else config is used for.
func forHTTP1(config *tls.Config) *tls.Config {
	own := config.Clone()
	own.NextProtos = []string{"http/1.1"}
	if get := config.GetConfigForClient; get != nil {
		own.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := get(hello)
			if chosen != nil {
				chosen = forHTTP1(chosen)
			}
			return chosen, err
		}
	}
	return own
}

func (s *Server) track(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew: // on the goroutine of Serve, which running counts already
		s.running.Add(1)
	case http.StateClosed:
		s.running.Done()
	}
}

// Close ends all requests, and returns when no handler is left.
func (s *Server) Close() {
	s.stop(errStopping)
	cut := time.AfterFunc(farewell, s.listener.cut)
	defer cut.Stop()
	_ = s.http.Shutdown(s.ctx) // with a context that has ended, it closes the port and the idle connections
	s.running.Wait()
}

// errorLog takes net/http's complaints, such as failed handshakes, which anyone can cause.
type errorLog struct {
	logger  *slog.Logger
	started time.Time
	limit   asynclog.Limit
}

func (l *errorLog) Write(line []byte) (int, error) {
	if l.limit.Take(time.Since(l.started)) {
		l.logger.Warn("admin request failed", "cause", asynclog.Cut(strings.TrimSpace(string(line)), 8<<10))
	}
	return len(line), nil
}
