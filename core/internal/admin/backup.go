package admin

import (
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

func (s *Server) backup(r *request) error {
	done, err := s.stream()
	if err != nil {
		return err
	}
	defer done()
	out := &archive{w: r.w}
	err = s.Engine.Backup(r.Context(), out)
	switch s.audit(r, "backup", err, slog.Int64("bytes", out.size)); {
	case err != nil && out.begun:
		// Not even an HTTP/1.0 client, whose reply ends with its connection, may take it for whole.
		connOf(r.Context()).reset()
		panic(http.ErrAbortHandler)
	case errors.Is(err, store.ErrBackupRunning):
		return refusal{http.StatusConflict, err}
	}
	return err
}

// archive sets its headers at the first write, since until then the reply may become an error.
type archive struct {
	w     http.ResponseWriter
	begun bool
	size  int64
}

func (a *archive) Write(p []byte) (int, error) {
	if !a.begun {
		a.begun = true
		a.w.Header().Set("Content-Type", "application/x-tar")
		a.w.Header().Set("Content-Disposition", time.Now().UTC().Format(`attachment; filename="weir-20060102-150405.tar"`))
	}
	n, err := a.w.Write(p)
	a.size += int64(n)
	return n, err
}
