package sharedsub

import (
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
)

// A persistent session moves a group's message into its own queue when it sends it. If the session then goes offline
// with a QoS 1 message in flight, it keeps the message, to resend it, only for as long as no member is online. Once one
// is, the group takes the message back. That holds even if the session is no longer a member.
//
// The callers of the methods that take a Client hold the lock of the broker's registry shard for that client.

// TrackInflight notes that an offline session has messages in flight from the groups with the given queues.
func (r *Registry) TrackInflight(c *Client, queues []store.QueueID) {
	for _, queue := range queues {
		g := r.ByQueue(queue)
		if g == nil {
			if r.env.Partitioned {
				c.inflightFromRemote = append(c.inflightFromRemote, queue)
			}
			continue
		}
		c.inflightFrom = append(c.inflightFrom, g)
		g.change(func() {
			if g.offlineInflight == nil {
				g.offlineInflight = map[*Client]struct{}{}
			}
			g.offlineInflight[c] = struct{}{}
			if g.hasOnlineMember() {
				g.takeBack(c)
			}
		})
	}
}

// KeepInflight ends TrackInflight, and leaves the session the messages that it still has. It must come before the
// session's inflight entries are next read. c may be nil.
func (r *Registry) KeepInflight(c *Client) {
	if c == nil {
		return
	}
	for _, g := range c.inflightFrom {
		g.change(func() { delete(g.offlineInflight, c) })
	}
	c.inflightFrom, c.inflightFromRemote = nil, nil
}

// ReturnInflight ends TrackInflight, and gives all messages back to their groups. It must come before the session's
// queue is deleted. c may be nil.
func (r *Registry) ReturnInflight(c *Client) {
	if c == nil {
		return
	}
	for _, g := range c.inflightFrom {
		g.change(func() {
			if _, tracked := g.offlineInflight[c]; tracked {
				g.takeBack(c)
			}
		})
	}
	c.inflightFrom = nil
	r.ReturnRemoteInflight(c)
}

// ReturnRemoteInflight gives back the messages of partitions at other nodes, which cannot ask for them. c may be nil.
func (r *Registry) ReturnRemoteInflight(c *Client) {
	if c == nil {
		return
	}
	for _, queue := range c.inflightFromRemote {
		r.env.Store.Append(&returnRecord{ReturnToGroup: store.ReturnToGroup{Session: c.Queue, Group: queue}, client: c})
	}
	c.inflightFromRemote = nil
}

func (g *Group) takeBackAll() {
	for c := range g.offlineInflight {
		g.takeBack(c)
	}
}

func (g *Group) takeBack(from *Client) {
	delete(g.offlineInflight, from)
	record := &returnRecord{ReturnToGroup: store.ReturnToGroup{Session: from.Queue, Group: g.backlog.Queue}, client: from}
	if !g.env.Partitioned {
		record.group = g
	}
	g.env.Store.Append(record)
}

// returnRecord moves a session's inflight messages back to their group, and tells both once that is committed.
type returnRecord struct {
	store.ReturnToGroup
	client *Client
	group  *Group // nil in a cluster, where the directory tells the group
}

func (r *returnRecord) Committed() {
	if g := r.group; g != nil {
		g.Returned(r.Moved, r.ExpiresFrom)
	}
	var size int64
	for _, ref := range r.Moved {
		size += int64(ref.Size)
	}
	r.client.Mutex.Lock()
	defer r.client.Mutex.Unlock()
	r.client.Session.ReturnedToGroup(len(r.Moved), size)
	r.client.Host.CheckBacklog()
}

// RequeueRecord returns the record that puts a message at the end of the group with the given queue. It is for a
// message that a persistent member has in flight and may no longer be sent. m must own its bytes.
func (r *Registry) RequeueRecord(m *store.Message, queue store.QueueID) store.Record {
	if r.env.Partitioned {
		return cluster.NewForward(queue, m, nil)
	}
	return newEnqueueRecord(m, queue, 0, r.ByQueue)
}
