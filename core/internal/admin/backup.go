package admin

import (
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

func (s *Server) backup(r *request) error {
	done, err := s.acquireStream()
	if err != nil {
		return err
	}
	defer done()
	out := &archiveWriter{w: r.w}
	err = s.Engine.Backup(r.Context(), out)
	s.audit(r, "backup", err, slog.Int64("bytes", out.size))
	switch {
	case err != nil && out.begun:
		// Reset the connection, so that no client mistakes the partial archive for a whole one. For
		// an HTTP/1.0 client, a normal close would mark the end of the reply.
		connOf(r.Context()).reset()
		panic(http.ErrAbortHandler)
	case errors.Is(err, store.ErrBackupRunning):
		return refusal{http.StatusConflict, err}
	}
	return err
}

// archiveWriter writes a backup as the body of a reply. It sets the headers at the first write,
// because until then the reply may still become an error.
type archiveWriter struct {
	w     http.ResponseWriter
	begun bool
	size  int64
}

func (a *archiveWriter) Write(p []byte) (int, error) {
	if !a.begun {
		a.begun = true
		a.w.Header().Set("Content-Type", "application/x-tar")
		a.w.Header().Set("Content-Disposition", time.Now().UTC().Format(`attachment; filename="weir-20060102-150405.tar"`))
	}
	n, err := a.w.Write(p)
	a.size += int64(n)
	return n, err
}
