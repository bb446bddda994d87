package sharedsub

import (
	"net"
	"slices"

	"github.com/weirmq/weir/sdk/go/hook"
)

// access is what decides which messages a member refuses, apart from the hooks themselves.
type access struct {
	profile   *hook.Client // nil if no hook has needed one
	maxPacket uint32
}

// manyHeld is the number of held messages from which a member that reconnects is not asked about them again, unless its access
// has changed. The member's own messages would have to wait for that each time.
const manyHeld = 1024

// updateAccess is called when the member has connected, or its profile may have changed. It needs the group's mutex.
func (m *Member) updateAccess() {
	m.client.Mutex.Lock()
	current := access{m.client.Host.HookProfile(), m.client.Session.MaxPacket()}
	m.client.Mutex.Unlock()
	if q := m.group.held[storedLane]; q == nil || q.count < manyHeld || !current.equal(m.access) {
		m.group.rewind(m)
	}
	m.access = current
}

// equal ignores the client's port, which is new for each connection.
func (a access) equal(b access) bool {
	p, q := a.profile, b.profile
	if a.maxPacket != b.maxPacket || p == nil || q == nil {
		return a == b
	}
	return p.Username == q.Username && p.Certificate == q.Certificate && p.Listener == q.Listener && p.Version == q.Version &&
		hostOf(p.Address) == hostOf(q.Address) && slices.Equal(p.Attributes, q.Attributes)
}

func hostOf(address string) string {
	if host, _, err := net.SplitHostPort(address); err == nil {
		return host
	}
	return address
}
