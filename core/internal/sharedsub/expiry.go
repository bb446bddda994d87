package sharedsub

import (
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// NextSweep implements session.Sweepable.
func (g *Group) NextSweep(now store.Time) (page *session.Load) {
	g.changeAt(now, func() { page = g.backlog.NextSweep(now) })
	return page
}

// Swept implements session.Sweepable.
func (g *Group) Swept(page *session.Load, now store.Time) (more bool) {
	g.changeAt(now, func() {
		var found store.ExpiryBound
		more, found = g.backlog.Swept(page, g.loading != nil, now, func(e *store.Entry) { g.drop(*e, session.Expired) })
		if g.holding() { // the sweep has not looked at the held messages
			found = store.ExpiryBound{}
		}
		if len(g.removed) > 0 || found.Tail != 0 {
			g.backlog.GapLSN = g.appendProgress(found)
		}
	})
	return more
}
