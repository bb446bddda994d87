package admin

import (
	"log/slog"
	"net/http"

	"github.com/weirmq/weir/internal/adminapi"
)

func (s *Server) reload(r *request) error {
	if s.Reload == nil {
		return refuse(http.StatusConflict, "the program that runs this broker has nothing to reload")
	}
	if err := s.reloading.Acquire(r.Context(), 1); err != nil {
		return err
	}
	result := func() adminapi.Reload {
		defer s.reloading.Release(1)
		return s.Reload(s.ctx) // not the request's context: a disconnect must not interrupt a reload
	}()
	s.audit(r, "reload", nil, slog.Int("problems", len(result.Problems)))
	return r.reply(adminapi.Reload{Problems: append([]string{}, result.Problems...), NeedRestart: append([]string{}, result.NeedRestart...)})
}
