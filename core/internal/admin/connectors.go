package admin

import (
	"fmt"
	"log/slog"
	"strconv"

	"github.com/weirmq/weir/internal/adminapi"
)

const (
	maxParkedPage = 1000
	// maxParkedPayload keeps a page within the size of a reply between nodes, however large its last message is. The broker
	// bounds the size of the page's other messages.
	maxParkedPayload = 64 << 10
)

func (s *Server) connectors(r *request) error {
	list, err := s.Engine.AllConnectors(r.Context())
	if err != nil {
		return err
	}
	return r.replyLarge(adminapi.ConnectorList{Connectors: list})
}

func (r *request) connectorName() (string, error) {
	name := r.query.Get("name")
	if name == "" {
		return "", invalid("the parameter name is missing; it is the connector's name")
	}
	return name, nil
}

func (s *Server) deleteConnector(r *request) error {
	name, err := r.connectorName()
	if err != nil {
		return err
	}
	err = s.Engine.ClientAdmin().DeleteConnector(r.Context(), name)
	s.audit(r, "delete_connector", err, text("connector", name))
	return r.replyEmpty(err)
}

func (s *Server) parked(r *request) error {
	name, err := r.connectorName()
	if err != nil {
		return err
	}
	var q adminapi.ParkedQuery
	if from := r.query.Get("from"); from != "" {
		if q.From, err = strconv.ParseUint(from, 10, 64); err != nil {
			return invalid("from must be a whole number, such as the next of the page before, not %.40q", from)
		}
	}
	if q.Limit, err = r.number("limit", defaultPage, 1, maxParkedPage); err != nil {
		return err
	}
	if q.MaxPayload, err = r.number("max_payload", defaultPayload, 0, maxParkedPayload); err != nil {
		return err
	}
	page, err := s.Engine.ClientAdmin().Parked(r.Context(), name, q)
	if err != nil {
		return err
	}
	return r.replyLarge(page)
}

// parkedNumber returns the parameter "number", with 0 for "all". The parameter has no default and cannot be 0 itself, so
// that an unset variable in a script drops nothing.
func (r *request) parkedNumber() (uint64, error) {
	value := r.query.Get("number")
	switch value {
	case "":
		return 0, invalid("the parameter number is missing; it is the number of a parked message, or all")
	case "all":
		return 0, nil
	}
	number, err := strconv.ParseUint(value, 10, 64)
	if err != nil || number == 0 {
		return 0, invalid("number must be a whole number from 1, or all, not %.40q", value)
	}
	return number, nil
}

func (s *Server) retryParked(r *request) error { return s.changeParked(r, true) }

func (s *Server) dropParked(r *request) error { return s.changeParked(r, false) }

func (s *Server) changeParked(r *request, retry bool) error {
	name, err := r.connectorName()
	if err != nil {
		return err
	}
	number, err := r.parkedNumber()
	if err != nil {
		return err
	}
	action, done := "drop_parked", "dropped"
	if retry {
		action, done = "retry_parked", "retried"
	}
	count, err := s.Engine.ClientAdmin().ChangeParked(r.Context(), name, number, retry)
	s.audit(r, action, err, text("connector", name), text("number", r.query.Get("number")), slog.Int64("count", count))
	switch {
	case err == nil:
		return r.reply(adminapi.ParkedCount{Count: count})
	case count > 0:
		return fmt.Errorf("%s %d of the parked messages, and then stopped: %w", done, count, err)
	}
	return err
}
