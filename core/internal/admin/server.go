// Package admin is the broker's HTTP server: the JSON API, health checks, metrics and profiles.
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

	"golang.org/x/sync/semaphore"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/asynclog"
	"github.com/weirmq/weir/plugins"
)

// Config holds a server's settings, and the broker that it serves.
type Config struct {
	Engine  *broker.Broker
	Limits  broker.Limits
	Started time.Time
	DataDir string
	Version string
	Logger  *slog.Logger
	// MaxConnections limits the open connections. At most half of them may run traces, backups and profiles.
	MaxConnections int
	// ClientFiles is how many file descriptors the process has for MQTT clients.
	ClientFiles int

	// The fields below may be nil.

	Plugins *plugins.Chain
	TLS     *tls.Config
	Reload  func(context.Context) adminapi.Reload
}

// Server serves one broker. Close the server before the broker.
type Server struct {
	Config
	token    token
	listener *listener
	http     *http.Server
	public   http.Handler
	sampler  *sampler

	// requests limits the authorized requests that are in progress. Their connections are never closed to make room, so
	// without this limit they could leave no connection for a health check.
	requests *slots
	// Listings wait for each other's steps. Without a limit of their own, they would take all the slots of requests.
	listings *slots
	// A request is refused if streams is full, and waits for the other semaphores.
	streams, reloading, deleting, uploads *semaphore.Weighted

	ctx  context.Context
	stop context.CancelCauseFunc
	// running counts every goroutine that may use the engine, including the goroutines of the connections.
	running sync.WaitGroup
}

const (
	// requestTimeout limits a TLS handshake, and the time to read a whole request.
	requestTimeout = 5 * time.Second
	idleTimeout    = 2 * time.Minute
	// maxHeader fits the longest client id or topic, even with every byte escaped.
	maxHeader = 256 << 10
	// closeTimeout is how long Close lets the last replies be written.
	closeTimeout = 250 * time.Millisecond
)

var errStopping = errors.New("the broker is shutting down")

// Start serves on ln. If Start succeeds, the server owns ln and closes it.
func Start(ln net.Listener, config Config) (*Server, error) {
	secret, err := loadToken(config.DataDir, config.Logger)
	if err != nil {
		return nil, err
	}
	s := &Server{
		Config: config, token: secret, listener: newListener(ln, config.MaxConnections),
		requests:  newSlots(maxRequests(config.MaxConnections), "requests"),
		listings:  newSlots(config.MaxConnections/2, "listings"),
		streams:   semaphore.NewWeighted(int64(config.MaxConnections / 2)),
		reloading: semaphore.NewWeighted(1), deleting: semaphore.NewWeighted(1), uploads: semaphore.NewWeighted(maxLargeUploads),
	}
	s.ctx, s.stop = context.WithCancelCause(context.Background())
	s.public, s.sampler = s.publicRoutes(), newSampler(s.read)
	s.http = &http.Server{
		Handler: http.HandlerFunc(s.serve), ReadTimeout: requestTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader,
		BaseContext: func(net.Listener) context.Context { return s.ctx }, ConnContext: withConn, ConnState: s.track,
		ErrorLog: log.New(&errorLog{logger: s.Logger, started: time.Now()}, "", 0),
		// HTTP/2 is off, because it allows many requests on one connection, which would defeat
		// MaxConnections.
		Protocols: new(http.Protocols),
	}
	s.http.Protocols.SetHTTP1(true)
	ln = s.listener
	if s.TLS != nil {
		ln = tls.NewListener(ln, forHTTP1(s.TLS))
	}
	s.running.Go(func() { s.sampler.run(s.ctx) })
	s.running.Go(func() {
		err := s.http.Serve(ln)
		if s.ctx.Err() == nil {
			s.Logger.Error("the admin port has failed", "cause", err)
		}
	})
	return s, nil
}

// forHTTP1 returns a copy of config that offers only HTTP/1.1, whatever protocols config itself offers.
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
	case http.StateNew: // runs on the goroutine of Serve, so running is not zero
		s.running.Add(1)
	case http.StateClosed:
		s.running.Done()
	}
}

// Close ends all requests, and waits for their handlers to return.
func (s *Server) Close() {
	s.stop(errStopping)
	forceClose := time.AfterFunc(closeTimeout, s.listener.closeAll)
	defer forceClose.Stop()
	_ = s.http.Shutdown(s.ctx) // with an ended context, this closes the port and idle connections
	s.running.Wait()
}

// errorLog receives the errors that net/http logs. It limits their rate, because any client can
// cause one, for example with a failed handshake.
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
