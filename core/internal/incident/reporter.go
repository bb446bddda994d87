package incident

import (
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/internal/asynclog"
)

// Reporter counts incidents and logs them. Each kind has its own limit on log lines, so that a flood of one kind
// hides no other. Within a kind, a flood from one client does not hide the lines about other clients. A Reporter never
// blocks, and is safe for concurrent use.
type Reporter struct {
	*asynclog.Log
	uptime atomic.Int64 // as of the last Tick
	kinds  [kindCount]struct {
		count atomic.Int64
		limit asynclog.Limit
	}
}

// StartReporter starts the goroutine that writes the log. Call Stop to end it.
func StartReporter(logger *slog.Logger, now func() time.Time) *Reporter {
	return &Reporter{Log: asynclog.Start(logger, now)}
}

// Tick tells the reporter the time, by which it limits the log.
func (r *Reporter) Tick(uptime time.Duration) { r.uptime.Store(int64(uptime)) }

// Report counts an incident, and logs it if its limit allows.
func (r *Reporter) Report(kind Kind, cause string, attrs ...slog.Attr) {
	if r.Count(kind) {
		r.WriteLine(kind, cause, attrs...)
	}
}

// Count counts an incident, and reports whether to call WriteLine. It spares the caller the work of building a line
// whose level is not logged.
func (r *Reporter) Count(kind Kind) bool {
	r.Add(kind, 1)
	return r.Enabled(kinds[kind].level)
}

// Add counts n incidents without logging them.
func (r *Reporter) Add(kind Kind, n int64) { r.kinds[kind].count.Add(n) }

// WriteLine logs an incident for which Count has reported true, if its limit allows. The attributes "client" or "group",
// and "remote", tell the limit who has caused the incident.
func (r *Reporter) WriteLine(kind Kind, cause string, attrs ...slog.Attr) {
	about, limit := &kinds[kind], &r.kinds[kind].limit
	if client, host := subjects(attrs); limit.TakeFor(client, host, time.Duration(r.uptime.Load())) {
		attrs = append(attrs, slog.String("incident", about.name), slog.String("cause", cause))
		limit.Write(r.Log, about.level, about.summary, attrs...)
	}
}

// subjects returns the client id or group, and the address without its port, that a line is about. Either may be empty.
func subjects(attrs []slog.Attr) (client, host string) {
	for _, attr := range attrs {
		switch attr.Key {
		case "client", "group":
			client = attr.Value.String()
		case "remote":
			host = attr.Value.String()
			if i := strings.LastIndexByte(host, ':'); i >= 0 {
				host = host[:i]
			}
		}
	}
	return client, host
}

// MuteTime is the least time between two log lines of one kind about one client or group.
const MuteTime = 10 * time.Second

// Mute keeps one receiver from filling the log with a line for each message that it loses. The receiver's
// mutex guards it.
type Mute struct {
	until  time.Duration
	logged [kindCount]bool
}

// ReportDrop counts a message that a receiver has lost. It logs the drop unless the receiver has had such a line
// within MuteTime. key is "client" or "group", and name is the receiver's.
func (r *Reporter) ReportDrop(mute *Mute, why session.Drop, key, name string) {
	if drop := &drops[why]; r.unmuted(mute, drop.kind) {
		r.Report(drop.kind, drop.cause, Text(key, name))
	} else {
		r.Add(drop.kind, 1)
	}
}

// unmuted reports whether the receiver may have a line of the kind now. If so, it mutes the kind.
func (r *Reporter) unmuted(mute *Mute, kind Kind) bool {
	if now := time.Duration(r.uptime.Load()); now >= mute.until {
		*mute = Mute{until: now + MuteTime}
	}
	muted := mute.logged[kind]
	mute.logged[kind] = true
	return !muted
}

// Counts returns the count of every kind, by name.
func (r *Reporter) Counts() map[string]int64 {
	counts := make(map[string]int64, kindCount)
	for i := range r.kinds {
		counts[kinds[i].name] = r.kinds[i].count.Load()
	}
	return counts
}

// Text returns a log attribute for text that a client has chosen, cut to a length that fits a log line.
func Text(key, value string) slog.Attr { return asynclog.Text(key, value, 200) }
