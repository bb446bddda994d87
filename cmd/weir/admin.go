package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/netutil"

	"github.com/weirmq/weir/core"
)

// adminConnections keeps the admin port inside the descriptors set aside for it.
const adminConnections = 16

// startAdmin serves the health checks.
func startAdmin(ctx context.Context, address string, broker *core.Broker, logger *slog.Logger) (io.Closer, error) {
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", strings.TrimPrefix(address, "http://"))
	if err != nil {
		return nil, fmt.Errorf("%w; choose another admin address, or off", err)
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := broker.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	server := &http.Server{
		Handler: routes, ReadTimeout: 5 * time.Second, WriteTimeout: 5 * time.Second, IdleTimeout: 5 * time.Second,
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	go func() {
		if err := server.Serve(netutil.LimitListener(ln, adminConnections)); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("the admin port has failed", "cause", err)
		}
	}()
	logger.Info("admin listening", "address", "http://"+ln.Addr().String())
	return server, nil
}
