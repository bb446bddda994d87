//go:build peers

package e2e

import (
	"testing"

	"github.com/weirmq/weir/internal/pgtest"
)

func TestAnotherNodeTakesOverAPostgresSink(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Query(createMessages)
	link := startProxy(t, db.Addr())
	c := startConnectorCluster(t, "db", sinkSection("db", postgresURL(link.address)))
	l := newConnectorLoad(t)
	l.publishAt(c.endpoints, 1, 2)
	c.killRunner(l, link)
	l.checkExactlyOnce(db)
}
