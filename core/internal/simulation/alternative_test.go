package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// A session can be due the same retained message several times, live and for each new subscription, and a packet does
// not always show which of those it is. The model guesses, and revises the guess if a later packet, or the lack of
// one, contradicts it.

// noteAlternatives records which other candidates would also explain a packet that was attributed to c.
func (m *model) noteAlternatives(c *candidate, l *link, p *mqtt.Publish) {
	if c.group != nil {
		return
	}
	var fitting []*subscription
	for _, other := range slices.Concat(l.session.candidates, c.alternatives) {
		if other.message != c.message {
			continue
		}
		if other != c && !slices.Contains(c.alternatives, other) {
			c.alternatives, other.alternatives = append(c.alternatives, other), append(other.alternatives, c)
		}
		if c.mayBe(other.replay) && m.fits(other, l, p) {
			fitting = append(fitting, other.replay)
		}
	}
	c.fitting = fitting
}

func (c *candidate) mayBe(replay *subscription) bool {
	return !c.seen || slices.Contains(c.fitting, replay)
}

// swapWithAlternative swaps the roles of c and one of its alternatives, if that explains all packets so far and makes
// ok return true. It reports whether it did.
func (c *candidate) swapWithAlternative(ok func() bool) bool {
	for _, alternative := range c.alternatives {
		// If a crash may have undone the alternative's delivery, then c's packet can be a repeat of that delivery,
		// and the other delivery is still to come.
		repeats := c.seen && alternative.seen && alternative.available() && !alternative.needsResend()
		if !c.seen && !alternative.seen || !c.mayBe(alternative.replay) || !alternative.mayBe(c.replay) && !repeats {
			continue
		}
		c.replay, alternative.replay = alternative.replay, c.replay
		if ok() {
			if !alternative.mayBe(alternative.replay) {
				alternative.delivery, alternative.seen, alternative.optional = nil, false, false
			}
			return true
		}
		c.replay, alternative.replay = alternative.replay, c.replay
	}
	return false
}
