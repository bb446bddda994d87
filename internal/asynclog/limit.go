package asynclog

import (
	"log/slog"
	"maps"
	"sync"
	"time"
)

// rate allows burst lines at once, and after that one line every interval.
type rate struct {
	burst    int
	interval time.Duration
}

var (
	// fullRate is the rate of a Limit, and of each of its reserves.
	fullRate = rate{200, 100 * time.Millisecond}
	// fairRate is the rate above which a client id or an address gets no lines from a reserve.
	fairRate = rate{20, time.Second}
)

// allowance is the state of a rate: the uptime at which the whole burst is available again.
type allowance time.Duration

func (a allowance) permits(r rate, uptime time.Duration) bool {
	return time.Duration(a) < uptime+time.Duration(r.burst)*r.interval
}

// spent returns the allowance after one more line. A line beyond the burst is not counted.
func (a allowance) spent(r rate, uptime time.Duration) allowance {
	return allowance(min(max(time.Duration(a), uptime)+r.interval, uptime+time.Duration(r.burst+1)*r.interval))
}

// take spends a line if the rate permits it.
func (a *allowance) take(r rate, uptime time.Duration) bool {
	if !a.permits(r, uptime) {
		return false
	}
	*a = a.spent(r, uptime)
	return true
}

// Limit prevents one kind of line from flooding the log. The zero value is ready for use.
//
// All lines share one allowance. When that is spent, a line may still come from a reserve, if its client id or its address
// has had few lines lately. So a client that floods the log does not suppress the lines about other clients. Client ids and
// addresses have separate reserves, because a client can change its id at every connection, and because many clients can
// share an address.
type Limit struct {
	mu                 sync.Mutex
	shared             allowance
	clients, addresses reserve
	suppressed         int
}

// reserve is an allowance for the subjects, either client ids or addresses, that stay within fairRate.
type reserve struct {
	left allowance
	// subjects has the subjects of the lines that were written lately, so the Limit's rates bound its size.
	subjects map[string]allowance
	prunedAt time.Duration
}

func (r *reserve) take(subject string, uptime time.Duration) bool {
	return subject != "" && r.subjects[subject].permits(fairRate, uptime) && r.left.take(fullRate, uptime)
}

// count notes that a line about the subject is written.
func (r *reserve) count(subject string, uptime time.Duration) {
	if subject == "" {
		return
	}
	if r.subjects == nil {
		r.subjects = map[string]allowance{}
	}
	if uptime >= r.prunedAt+fairRate.interval {
		r.prunedAt = uptime
		maps.DeleteFunc(r.subjects, func(_ string, a allowance) bool { return time.Duration(a) <= uptime })
	}
	r.subjects[subject] = r.subjects[subject].spent(fairRate, uptime)
}

// Take reports whether a line may be written. Call it before doing the work of building the line.
// uptime is the reading of any monotonic clock that starts at 0.
func (r *Limit) Take(uptime time.Duration) bool { return r.TakeFor("", "", uptime) }

// TakeFor is like Take, for a line about a client id and an address. Either may be empty. TakeFor may keep the strings.
func (r *Limit) TakeFor(client, address string, uptime time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.shared.take(fullRate, uptime) && !r.clients.take(client, uptime) && !r.addresses.take(address, uptime) {
		r.suppressed++
		return false
	}
	r.clients.count(client, uptime)
	r.addresses.count(address, uptime)
	return true
}

// Write writes a line that Take has allowed. If earlier lines were suppressed, it adds their number
// to the line.
func (r *Limit) Write(l *Log, level slog.Level, message string, attrs ...slog.Attr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", r.suppressed))
	}
	if l.Write(level, message, attrs...) {
		r.suppressed = 0
	}
}
