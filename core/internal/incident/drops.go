package incident

import "github.com/weirmq/weir/core/internal/session"

// drops gives the incident for each reason why a session or a group drops a message, and the cause for the log.
var drops = [session.Drops]struct {
	kind  Kind
	cause string
}{
	session.Shed:          {OutputShed, "the receiver is not keeping up, so QoS 0 messages are shed"},
	session.Overflow:      {kind: OutputOverflow},
	session.DeniedToGroup: {GroupUnreadable, "no member of the group may receive them"},
	session.Trimmed:       {BacklogTrimmed, "the backlog is full, so its oldest messages are dropped"},
	session.Expired:       {MessageExpired, "they expired before they could be delivered"},
	session.TooLarge:      {MessageTooLarge, "they exceed the receiver's Maximum Packet Size"},
	session.Discarded:     {kind: SessionDiscarded},
	session.Denied:        {kind: ReceiveDenied},
}

// DropName returns the name of the incident for a drop. A QoS 0 message for an offline session is no
// incident, and has the name "offline".
func DropName(why session.Drop) string {
	if why == session.Offline {
		return "offline"
	}
	return drops[why].kind.Name()
}

// losses are the kinds that count a message which a subscriber should have received.
var losses = [...]Kind{OutputShed, OutputOverflow, BacklogTrimmed, MessageExpired, MessageTooLarge, GroupUnreadable, SessionDiscarded, RelayShed}

// MessagesLost adds up the lost messages in the result of Reporter.Counts.
func MessagesLost(counts map[string]int64) (n int64) {
	for _, kind := range losses {
		n += counts[kind.Name()]
	}
	return n
}
