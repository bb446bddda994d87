package admin

import (
	"context"

	"github.com/weirmq/weir/internal/adminapi"
)

const defaultPage, maxClientPage = 100, 10_000

func (s *Server) clients(r *request) (err error) {
	q := adminapi.ClientQuery{Search: r.query.Get("search"), State: r.query.Get("state"), After: r.query.Get("after")}
	if q.State != "" && q.State != adminapi.Connected && q.State != adminapi.Offline {
		return invalid("state must be %s or %s, not %.40q", adminapi.Connected, adminapi.Offline, q.State)
	}
	if q.Limit, err = r.number("limit", defaultPage, 1, maxClientPage); err != nil {
		return err
	}
	page, err := s.Engine.ClientAdmin().List(r.Context(), q)
	if err != nil {
		return err
	}
	return r.replyLarge(page)
}

func (r *request) clientID() (string, error) {
	id := r.query.Get("id")
	if id == "" {
		return "", invalid("the parameter id is missing; it is the client id")
	}
	return id, nil
}

func (s *Server) client(r *request) error {
	id, err := r.clientID()
	if err != nil {
		return err
	}
	detail, err := s.Engine.ClientAdmin().Find(r.Context(), id)
	if err != nil {
		return err
	}
	return r.replyLarge(detail)
}

func (s *Server) kick(r *request) error { return s.actOnClient(r, "kick", s.Engine.ClientAdmin().Kick) }

func (s *Server) deleteSession(r *request) error {
	return s.actOnClient(r, "delete_session", s.Engine.ClientAdmin().DeleteSession)
}

func (s *Server) actOnClient(r *request, action string, act func(context.Context, string) error) error {
	id, err := r.clientID()
	if err != nil {
		return err
	}
	err = act(r.Context(), id)
	s.audit(r, action, err, text("client", id))
	return r.replyEmpty(err)
}
