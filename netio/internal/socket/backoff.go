package socket

import "time"

// Backoff spaces out the attempts to write to a full socket whose peer has ended its output.
// Neither driver can poll such a socket for room. Set the Backoff to 0 when a write makes progress.
type Backoff uint8

// Next returns the delay before the next attempt. The delay starts at 20 ms, and doubles up to 640 ms.
func (b *Backoff) Next() time.Duration {
	wait := 20 * time.Millisecond << *b
	*b = min(*b+1, 5)
	return wait
}
