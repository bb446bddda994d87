package store

import (
	"math"
	"time"
)

// Time is a point on the wall clock, in Unix milliseconds.
type Time int64

// Never is later than any real time.
const Never Time = math.MaxInt64

// Plus returns the time a number of seconds later.
func (t Time) Plus(seconds uint32) Time { return t + 1000*Time(seconds) }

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

// SoonerExpiry returns the earlier of two expiry times, of which 0 stands for none.
func SoonerExpiry(a, b Time) Time {
	if a == 0 || b == 0 {
		return max(a, b)
	}
	return min(a, b)
}
