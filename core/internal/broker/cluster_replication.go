package broker

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// clustered implements sessionOwner and replication for a node of a cluster. Such a broker has in memory only the
// sessions whose client ids its node owns, and its partitions of the groups. The node commits its journal.
type clustered struct{ b *Broker }

const outOfCluster = "the node is not in touch with its cluster"

var errOutOfCluster = errors.New(outOfCluster)

// startGrace is for how long after its start a node that has not joined yet keeps new connections waiting. After
// that, it refuses them.
const startGrace = 15 * time.Second

// becomeNode makes a new broker a node, which is suspended until it has joined its cluster.
func (b *Broker) becomeNode(config cluster.Config, connect func() (cluster.Transport, error)) (err error) {
	b.suspended.Store(true)
	if config.Transport, err = connect(); err != nil {
		return err
	}
	if b.node, err = cluster.New(config, b.store, host{b}); err != nil {
		return err
	}
	b.owner, b.replication = clustered{b}, clustered{b}
	return nil
}

func (n clustered) start() { n.b.node.Start() }
func (n clustered) close() { n.b.node.Close() }

func (n clustered) tick(now instant) {
	if now.uptime >= startGrace {
		n.b.awaitingJoin.Close()
	}
	n.b.consumers.limitHold(now, n.b.suspended.Load())
	n.b.groups.TickPartitions()
}

func (n clustered) ready() error     { return cmp.Or(n.b.node.Fault(), n.b.node.Ready()) }
func (n clustered) diskFull() bool   { return n.b.node.DiskFull() }
func (n clustered) nodeName() string { return n.b.node.Name }

func (n clustered) status() *adminapi.Cluster {
	s := n.b.node.Status()
	c := &adminapi.Cluster{Node: s.Node, Leader: s.Leader, JournalBytes: int64(s.Bytes), FeatureLevel: int(s.Level)}
	c.Copies = []adminapi.JournalCopy{}
	for _, kept := range s.Copies {
		c.Copies = append(c.Copies, adminapi.JournalCopy(kept))
	}
	for _, m := range s.Members {
		state := adminapi.MemberAway
		switch {
		case m.Active && m.Heard:
			state = adminapi.MemberServing
		case m.Active:
			state = adminapi.MemberSilent
		case m.Heard:
			state = adminapi.MemberJoining
		}
		c.Members = append(c.Members, adminapi.Member{Name: m.Name, State: state, Lag: int64(m.Lag), FeatureLevel: int(m.Level)})
	}
	return c
}

func (n clustered) countInterest(filter string, change int) { n.b.node.CountInterest(filter, change) }

// subscribed makes the acknowledgement wait for the whole journal, which has the records that tell the other nodes
// about the subscription.
func (n clustered) subscribed(c *conn, _ store.LSN) store.LSN {
	lsn := n.b.store.Last()
	c.ensureCommits().subscribeLSN = lsn
	return lsn
}

func (clustered) othersRetain() bool { return true }

// nextRetainSeq returns a placeholder that is not 0. The real number is assigned when the record is applied.
func (n clustered) nextRetainSeq() uint64 { return n.b.retained.Seq() + 1 }

func (n clustered) CatchUp(ctx context.Context) error {
	switch b := n.b; {
	case b.stopping.Load():
		return nil
	case b.suspended.Load():
		return errOutOfCluster
	default:
		return b.awaitDurable(ctx, b.store.Append(cluster.Barrier{}))
	}
}

func (n clustered) OtherOwner(clientID string) string {
	if owner, _ := n.b.node.Owner(clientID); owner.Node != n.b.node.Name {
		return owner.Node
	}
	return ""
}

func (n clustered) OtherNodes() (names []string, err error) {
	if n.b.suspended.Load() {
		return nil, errOutOfCluster
	}
	for _, m := range n.b.node.Status().Members {
		if m.Active && m.Name != n.b.node.Name {
			names = append(names, m.Name)
		}
	}
	return names, nil
}

func (n clustered) Request(ctx context.Context, node string, request []byte) ([]byte, error) {
	return n.b.node.Request(ctx, node, request)
}
