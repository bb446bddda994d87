package broker

import (
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// intakeTest has a group with a backlog, and one member whose connections the test controls.
type intakeTest struct {
	*world
	persistent bool
	member     *Client
	unacked    []uint16
}

const intakeWindow = 100

// runIntake runs a test with a persistent and with a clean member. Another member is connected, so that the group takes
// unacknowledged messages back, but that member has room for only one message.
func runIntake(t *testing.T, test func(*intakeTest)) {
	t.Helper()
	for name, persistent := range map[string]bool{"persistent": true, "clean": false} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "memory", func(l *Limits) { l.MaxInflight = intakeWindow })
			w.subscriber("other", sharedFilter, 1, Persistent, With(mqtt.ReceiveMaximum, 1))
			it := &intakeTest{world: w, persistent: persistent}
			if persistent {
				w.subscriber("member", sharedFilter, 1, Persistent).Disconnect()
			}
			p := w.connect("p")
			const backlog = 1000
			for range backlog {
				p.Send(p.Message("t", "x", 1))
			}
			for range backlog {
				p.Next()
			}
			it.reconnect()
			it.expectInflight(intakeWindow)
			test(it)
		})
	}
}

func (it *intakeTest) reconnect() {
	if it.member != nil {
		it.cut(it.member, "member")
		it.flush()
	}
	it.unacked = nil
	if it.persistent {
		it.member = it.resume("member")
	} else {
		it.member = it.subscriber("member", sharedFilter, 1)
	}
}

func (it *intakeTest) receiveUpTo(inflight int) {
	for len(it.unacked) < inflight {
		it.unacked = append(it.unacked, it.member.Next().Publish.ID)
	}
}

func (it *intakeTest) expectInflight(n int) {
	it.Helper()
	it.receiveUpTo(n)
	it.member.ExpectNothing()
}

// acknowledge acknowledges the n oldest messages, waiting for each if necessary.
func (it *intakeTest) acknowledge(n int) {
	for range n {
		it.receiveUpTo(1)
		it.member.Ack(mqtt.PUBACK, it.unacked[0])
		it.unacked = it.unacked[1:]
	}
}

func TestAReconnectingMemberGetsAboutWhatItAcknowledgedLastTime(t *testing.T) {
	t.Parallel()
	runIntake(t, func(it *intakeTest) {
		const each, margin = 32, 10
		it.acknowledge(each)
		it.expectInflight(intakeWindow)
		for range 2 {
			it.reconnect()
			it.expectInflight(each + margin)
			it.acknowledge(each)
			it.expectInflight(margin)
		}
	})
}

func TestAcknowledgementsLiftTheLimitOfAMember(t *testing.T) {
	t.Parallel()
	runIntake(t, func(it *intakeTest) {
		it.reconnect()
		it.expectInflight(8)
		it.acknowledge(40)
		it.expectInflight(28)
		it.acknowledge(4 * intakeWindow)
		it.expectInflight(intakeWindow)
		it.reconnect() // a window is little beside what this connection has acknowledged
		it.expectInflight(intakeWindow)
		it.acknowledge(440)
		it.expectInflight(intakeWindow)
	})
}

func TestTimeLiftsTheLimitOfAMemberThatCollectsABatch(t *testing.T) {
	t.Parallel()
	runIntake(t, func(it *intakeTest) {
		it.reconnect()
		for _, inflight := range []int{8, 8, 16, 32, 64, intakeWindow} {
			it.expectInflight(inflight)
			it.advance(100 * time.Millisecond)
		}
	})
}

func TestTimeDoesNotLiftTheLimitOfASlowMember(t *testing.T) {
	t.Parallel()
	runIntake(t, func(it *intakeTest) {
		it.reconnect()
		for i := range 5 {
			it.acknowledge(2)
			it.expectInflight(8 + i + 1)
			it.advance(100 * time.Millisecond)
		}
	})
}
