package broker

import "sync/atomic"

type counters struct {
	sockets atomic.Int64
	// online counts the connections that have a session, and admitted those that have had
	// one and are not closed yet.
	online, admitted        atomic.Int64
	sessions, subscriptions atomic.Int64
}

// Stats mirrors core.Stats, field for field.
type Stats struct {
	Connections, Sessions, Subscriptions, Retained int64
	Received, Sent                                 int64
	BufferedBytes                                  int64
	Incidents                                      map[string]int64
}

// Stats returns the current counts.
func (b *Broker) Stats() Stats {
	s := Stats{
		Connections: b.counters.online.Load(), Sessions: b.counters.sessions.Load(),
		Subscriptions: b.counters.subscriptions.Load(), Retained: b.store.Retained(),
		BufferedBytes: b.env.Budget.Used(), Incidents: b.reporter.counts(),
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, w := range b.workers {
		s.Received += w.received.Load()
		s.Sent += w.sent.Load()
	}
	return s
}
