package broker

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestOnlyThePublishersAcknowledgementWaitsForTheDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	runRestarts(t, func(w *world, restart func()) {
		own, member := w.subscriber("own", "t", 1, Persistent), w.subscriber("member", sharedFilter, 1, Persistent)
		w.cut(w.subscriber("offline", "t", 1, Persistent), "offline")
		p := w.connect("p")
		w.flush()
		w.disk.stall()
		p.Send(p.Message("t", "x", 1))
		own.Expect(`PUBLISH t "x" qos=1 id=32769`)
		member.Expect(`PUBLISH t "x" qos=1 id=32769`)
		w.expectSilence(p)
		w.disk.resume()
		p.Expect("PUBACK 1")
		restart()
		w.resume("own").Receive(`t "x" qos=1 id=32769 dup`)
		w.resume("member").Receive(`t "x" qos=1 id=32769 dup`)
		w.resume("offline").Receive(`t "x" qos=1 id=1`)
	})
}

func TestAMessageIsNotSentEarlyAheadOfItsPublishersStoredOne(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		c, p := w.subscriber("c", "t", 1, Persistent, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		w.disk.stall()
		p.Send(p.Message("t", "1", 1), p.Message("t", "2", 1))
		c.Receive(`t "1" qos=1 id=32769`) // that makes room, while the second message waits for the disk
		w.expectSilence(c)
		p.Send(p.Message("t", "3", 1))
		w.expectSilence(c)
		w.disk.resume()
		c.Receive(`t "2" qos=1 id=1`)
		c.Receive(`t "3" qos=1 id=2`)
	})
}

func TestASubscribersAcknowledgementHasNoSyncOfItsOwn(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		c, p := w.subscriber("c", "t", 1, Persistent), w.connect("p")
		w.flush()
		before := w.disk.syncs.Load()
		for range 10 {
			p.Publish("t", "", 1)
			c.Receive(`t "" qos=1 id=*`)
			c.ExpectNothing()
			w.awaitLoops()
		}
		w.equal([]int64{w.disk.syncs.Load() - before, w.b.store.Queued()}, []int64{10, 1})
		w.advance(wheel.Tick)
		Eventually(w.T, "the next tick commits the last one", func() bool { return w.b.store.Queued() == 0 })
	})
}

// earlyIDs translates the packet ids in a test's patterns, which number a persistent session's deliveries from 1. A single
// broker gives other ids to the deliveries that it sends early, and does not count them among the rest.
type earlyIDs []int

// sentEarly returns the translation for a session whose deliveries with the given numbers are sent early, which a cluster
// never does.
func (w *world) sentEarly(numbers ...int) earlyIDs {
	if w.testCluster != nil {
		return nil
	}
	return numbers
}

// sentEarlyIfPersistent is sentEarly for a session of either kind.
func (w *world) sentEarlyIfPersistent(kind Option, numbers ...int) earlyIDs {
	var p mqtt.Connect
	if kind(&p); p.CleanStart {
		return nil
	}
	return w.sentEarly(numbers...)
}

func (early earlyIDs) of(number int) uint16 {
	before, isEarly := slices.BinarySearch(early, number)
	if isEarly {
		return uint16(32_769 + before)
	}
	return uint16(number - before)
}

var idInPattern = regexp.MustCompile(`(id=|PUBREL )\d+`)

func (early earlyIDs) in(patterns ...string) (translated []string) {
	for _, p := range patterns {
		translated = append(translated, idInPattern.ReplaceAllStringFunc(p, func(field string) string {
			name := strings.TrimRight(field, "0123456789")
			number, _ := strconv.Atoi(field[len(name):])
			return fmt.Sprint(name, early.of(number))
		}))
	}
	return translated
}

func TestAcknowledgementsOfEarlyMessagesKeepTheirPlaceAmongOtherAnswers(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.subscriber("c", "t", 1, Persistent)
		p := w.connect("p")
		p.Send(p.Message("t", "", 1), p.Message("t", "", 1), p.Message("nobody", "", 1), p.Message("t", "", 1), p.Message("$SYS/x", "", 1),
			p.Message("t", "", 1), Ping)
		p.Expect("PUBACK 1", "PUBACK 2", "PUBACK 3", "PUBACK 4")
		w.equal(p.Next().ID, uint16(5))
		p.Expect("PUBACK 6", "PINGRESP")
	})
}

func TestAMessageIsNotSentEarlyWhileItsGroupMovesAnEarlierOneToDisk(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		clean := w.subscriber("clean", sharedFilter, 2, With(mqtt.ReceiveMaximum, 1))
		member, p := w.connect("member", Persistent), w.connect("p")
		p.Publish("t", "0", 2)
		clean.Next()           // its window is full now
		p.Publish("t", "1", 1) // so this waits in the group's memory
		w.flush()
		w.disk.stall()
		member.Send(&mqtt.Subscribe{ID: 9, Subscriptions: filters(1, sharedFilter)})
		w.expectSilence(member)
		w.cut(clean, "clean")
		p.Send(p.Message("t", "2", 1))
		w.expectSilence(p)
		w.disk.resume()
		member.Expect("SUBACK 0x01")
		member.Receive(`t "1" qos=1 id=*`, `t "2" qos=1 id=*`)
	})
}
