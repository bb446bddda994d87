package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// A retained message can be owed to a session several times over, and a packet need not tell which
// time it is. The model guesses, and takes a guess back if a later packet, or the lack of one, refutes it.

// noteRivals records what else would explain a packet that has been put down to c.
func (m *model) noteRivals(c *claim, l *link, p *mqtt.Publish) {
	if c.group != nil {
		return
	}
	var fitting []*subscription
	for _, other := range slices.Concat(l.session.claims, c.rivals) {
		if other.message != c.message {
			continue
		}
		if other != c && !slices.Contains(c.rivals, other) {
			c.rivals, other.rivals = append(c.rivals, other), append(other.rivals, c)
		}
		if c.mayBe(other.scan) && m.fits(other, l, p) {
			fitting = append(fitting, other.scan)
		}
	}
	c.fitting = fitting
}

func (c *claim) mayBe(scan *subscription) bool { return !c.seen || slices.Contains(c.fitting, scan) }

// trade has c change places with a rival, if that explains all packets so far and makes ok hold.
func (c *claim) trade(ok func() bool) bool {
	for _, rival := range c.rivals {
		// If a crash may have undone the rival's delivery, c's can be its repetition, and the other is still to come.
		repeats := c.seen && rival.seen && rival.available() && !rival.awaitedAgain()
		if !c.seen && !rival.seen || !c.mayBe(rival.scan) || !rival.mayBe(c.scan) && !repeats {
			continue
		}
		if c.scan, rival.scan = rival.scan, c.scan; ok() {
			if !rival.mayBe(rival.scan) {
				rival.delivery, rival.seen, rival.excused = nil, false, false
			}
			return true
		}
		c.scan, rival.scan = rival.scan, c.scan
	}
	return false
}
