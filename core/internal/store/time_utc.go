package store

import "time"

// UTC returns t as a time.Time. For 0 and Never, which stand for no time, it returns the zero time.
func (t Time) UTC() time.Time {
	if t == 0 || t == Never {
		return time.Time{}
	}
	return time.UnixMilli(int64(t)).UTC()
}

// AfterCommit returns the time at which a message that was published at t counts as delivered, now that it has been
// committed. A commit of less than a second does not count against an expiry interval, which is in whole seconds.
func (t Time) AfterCommit(now Time) Time {
	if now >= t.Plus(1) || now < t {
		return now
	}
	return t
}
