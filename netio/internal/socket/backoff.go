package socket

import "time"

// Backoff paces the writes to a full socket whose peer has ended its output, for which neither
// driver can await room. Set it to 0 when a write makes progress.
type Backoff uint8

// Next returns the wait before another try: 20 ms at first, and twice the last up to 640 ms.
func (b *Backoff) Next() time.Duration {
	wait := 20 * time.Millisecond << *b
	*b = min(*b+1, 5)
	return wait
}
