package admin

import (
	"cmp"
	"log/slog"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

const (
	maxRetainedPage = 1000
	// maxPayload is larger than any payload that MQTT can carry.
	defaultPayload, maxPayload = 1024, 256 << 20
)

// retainedFilter is like filter, but takes $share as an ordinary first level. That level is special only in a subscription,
// so a client can retain a message under it.
func (r *request) retainedFilter() (string, error) {
	filter := r.query.Get("filter")
	if _, _, shared := mqtt.SplitShared(filter); !shared {
		return r.filter()
	}
	if mqtt.CheckFilter("_"+filter[1:]) != nil {
		return "", invalid("filter: %.100q is not a topic filter", filter)
	}
	return filter, nil
}

func (s *Server) retained(r *request) error {
	filter, err := r.retainedFilter()
	if err != nil {
		return err
	}
	q := adminapi.RetainedQuery{Filter: cmp.Or(filter, "#"), From: r.query.Get("from")}
	if q.Limit, err = r.number("limit", defaultPage, 1, maxRetainedPage); err != nil {
		return err
	}
	if q.MaxPayload, err = r.number("max_payload", defaultPayload, 0, maxPayload); err != nil {
		return err
	}
	page, err := s.Engine.Retained(r.Context(), q)
	if err != nil {
		return err
	}
	return r.replyLarge(page)
}

func (s *Server) retainedTree(r *request) (err error) {
	q := adminapi.TreeQuery{Prefix: r.query.Get("prefix"), From: r.query.Get("from")}
	if q.Prefix != "" {
		if err := mqtt.CheckTopic(q.Prefix); err != nil {
			return invalid("prefix: %w", err)
		}
		if !strings.HasSuffix(q.Prefix, "/") {
			return invalid("prefix must end in a slash, as in %.100q", q.Prefix+"/")
		}
	}
	if q.From != "" && !strings.HasPrefix(q.From, q.Prefix) {
		return invalid("from must be the next of a page with the same prefix")
	}
	if q.Limit, err = r.number("limit", defaultPage, 1, maxRetainedPage); err != nil {
		return err
	}
	page, err := s.Engine.RetainedTree(r.Context(), q)
	if err != nil {
		return err
	}
	return r.replyLarge(page)
}

// deleteRetained has separate parameters for a topic and a filter, so that an accidental wildcard
// in a topic deletes nothing.
func (s *Server) deleteRetained(r *request) error {
	topic := r.query.Get("topic")
	filter, err := r.retainedFilter()
	switch {
	case err != nil:
		return err
	case (topic == "") == (filter == ""):
		return invalid("give either topic or filter; in a URL, # is written %%23 and + is %%2B")
	case topic != "":
		if err := mqtt.CheckTopic(topic); err != nil {
			return invalid("topic: %w", err)
		}
		filter = topic
	default:
		// Deletions by filter run one at a time. Otherwise their records together would make a commit that other clients'
		// acknowledgements wait long for.
		if err := s.deleting.Acquire(r.Context(), 1); err != nil {
			return err
		}
		defer s.deleting.Release(1)
	}
	n, err := s.Engine.DeleteRetained(r.Context(), filter)
	s.audit(r, "delete_retained", err, text("filter", filter), slog.Int("deleted", n))
	if err != nil {
		return err
	}
	return r.reply(adminapi.Deleted{Deleted: n})
}
