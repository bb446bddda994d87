package sharedsub

import (
	"slices"
	"sync"

	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Client is a session as its groups see it. The broker makes one for a session that has to do with any group.
type Client struct {
	ID string
	// Queue is 0 for a clean session.
	Queue store.QueueID
	// Mutex is the client's mutex, which guards Session.
	Mutex   *sync.Mutex
	Session *session.Session
	Host    ClientHost

	// waiting lists the memberships whose group has a message for the session, and waits for room or for a
	// receive verdict. Mutex guards it.
	waiting []*Member
	// intake limits how many messages the session takes from all its groups. Mutex guards it.
	intake session.Intake
	// While the session is offline, inflightFrom lists the groups whose messages it has in flight, and
	// inflightFromRemote the partitions at other nodes. The lock of the broker's registry shard guards both.
	inflightFrom       []*Group
	inflightFromRemote []store.QueueID
}

// ClientHost is the broker's side of a Client. Its methods are called with the client's mutex held.
type ClientHost interface {
	AuthorizeReceive(m *store.Message, assured bool) session.ReceiveVerdict
	// HookProfile returns the client as the hooks see it, or nil if no hook has needed that.
	HookProfile() *hook.Client
	// CheckBacklog is called when the session's backlog has changed in size.
	CheckBacklog()
}

// HasWaiting reports whether a group waits for the session. It needs the client's mutex, and may be called on nil.
func (c *Client) HasWaiting() bool { return c != nil && len(c.waiting) > 0 }

// TakeWaiting returns the memberships whose group waits for the session, and clears the list. The caller holds the
// client's mutex, and calls Resume on each once it has unlocked. TakeWaiting may be called on nil.
func (c *Client) TakeWaiting() (waiting []*Member) {
	if c != nil {
		waiting, c.waiting = c.waiting, nil
	}
	return waiting
}

// Member is one session's membership of one group. The group's mutex guards it, and its methods must be called
// with the client unlocked.
type Member struct {
	group     *Group
	client    *Client
	options   *routing.Options
	slot      int  // the index in group.online, or -1
	counted   bool // the cluster's directory has been told that the member is online
	wasOnline bool // Connected has been called
	busy      bool // the session had no room for a message, and will call Resume when it has
	// denied has the number of the last dispatch that the hooks have denied to the member; see currentDispatch. tooLarge
	// has that of the last dispatch whose message was too large for the member.
	denied, tooLarge [2]uint64

	// cursors has, for each lane, the number of the first held message that the member has not refused. It is 0 if the
	// member has refused them all.
	cursors [lanes]uint64
	// access is the member's as of the last call of Connected.
	access access
	// woken is set while the member is in Group.woken, and awaitsPage while it is in heldOnDisk.waiting.
	woken, awaitsPage bool
}

// Group returns the member's group.
func (m *Member) Group() *Group { return m.group }

// makesGroupStore reports whether the group must store its messages for the member's sake. In a cluster, the
// directory stores them for every group.
func (m *Member) makesGroupStore() bool { return m.client.Queue != 0 && !m.group.env.Partitioned }

// SetOptions replaces the options of the member's subscription.
func (m *Member) SetOptions(options *routing.Options) {
	m.group.Lock()
	defer m.group.Unlock()
	m.options = options
}

// Connected lets the member take messages. It is also called when the client's profile has changed, so that earlier
// denials no longer count. The group takes back what offline sessions have in flight, since it can now deliver that.
func (m *Member) Connected() {
	g := m.group
	g.change(func() {
		clear(m.denied[:])
		clear(m.tooLarge[:])
		m.updateAccess()
		g.memberChanged(m)
		if g.partition != nil {
			g.reviewAgain()
		}
		if m.slot < 0 {
			m.beginIntake()
			m.busy, m.slot, g.online = false, len(g.online), append(g.online, m)
		}
		g.countOnline(m, true)
		g.noteRoom()
		g.takeBackAll()
	})
}

// Resume tells the group that the member has room again, or a new receive verdict.
func (m *Member) Resume() {
	m.group.change(func() {
		m.busy = false
		m.group.memberChanged(m)
		m.group.noteRoom()
	})
}

// Disconnected stops the group from offering messages to the member.
func (m *Member) Disconnected() {
	g := m.group
	g.change(func() {
		g.countOnline(m, false)
		m.cursors[atMostOnceLane] = 0
		g.memberChanged(m)
		if m.slot >= 0 {
			last := len(g.online) - 1
			g.online[m.slot], g.online[last].slot = g.online[last], m.slot
			g.online[last], g.online, m.slot = nil, g.online[:last], -1
		}
	})
}

// wakeWhenReady asks the broker to call Resume when the session has room or a new verdict. It needs the client's mutex.
func (m *Member) wakeWhenReady() {
	if !slices.Contains(m.client.waiting, m) {
		m.client.waiting = append(m.client.waiting, m)
	}
}

// authorize asks whether the member may receive a message, without offering it.
func (m *Member) authorize(message *store.Message, assured bool) session.ReceiveVerdict {
	m.client.Mutex.Lock()
	defer m.client.Mutex.Unlock()
	verdict := m.client.Host.AuthorizeReceive(message, assured)
	if verdict >= session.ReceivePending {
		m.wakeWhenReady()
	}
	return verdict
}
