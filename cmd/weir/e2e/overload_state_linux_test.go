package e2e

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// These tests push sessions, subscriptions and retained messages beyond their limits. Large items fill the default limits of
// the memory cap. Small items get a limit that follows the flag -crowd, since the default takes too long to reach.

// noise returns n random letters, which the store cannot compress much.
func noise(n int) string {
	text := make([]byte, n)
	for i := range text {
		text[i] = 'a' + byte(rand.IntN(26))
	}
	return string(text)
}

func withArgs(args ...string) func(*Server) { return func(s *Server) { s.Args = args } }

func (s *overload) limitUsed(setting string) int64 {
	return s.Metric(`weir_limit_used{setting="` + setting + `"}`)
}

// writeBuffers matches the functions that allocate the buffers of commits and compactions, which have their own bounds.
var writeBuffers = regexp.MustCompile(`/commitlog\.|ballast|cockroachdb|snappy`)

// keptAfterLargeWrites covers the commit log's frame, which keeps its greatest size, and the long keys that bound Pebble's tables.
const keptAfterLargeWrites = 20 << 20

func heapBesideWrites(v resourceUsage) (heap int64) {
	for function, size := range v.heapBy {
		if !writeBuffers.MatchString(function) {
			heap += size
		}
	}
	return heap
}

// fillBudget calls fill, which must add items until the budget refuses one, and return their number. It then checks that the
// items take no more memory than the broker has counted for them.
func (s *overload) fillBudget(setting, what string, fill func() (items int)) {
	s.T.Helper()
	counted := func() int64 { return s.limitUsed("session_budget") + s.limitUsed("subscription_budget") }
	before, countedBefore := measureUsage(s.Server), counted()
	items := int64(fill())
	s.AwaitLog(`"incident":"`+setting+`"`, "raise "+setting)
	if used, limit := s.limitUsed(setting), s.Metric(`weir_limit{setting="`+setting+`"}`); used < limit/10*9 || used > limit+4<<10 {
		s.T.Errorf("%s: the broker has refused at %d of %d bytes", what, used, limit)
	}
	after, weight := measureUsage(s.Server), counted()-countedBefore
	growth := heapBesideWrites(after) - heapBesideWrites(before)
	s.T.Logf("%s: each of %d takes %d bytes, and counts as %d", what, items, growth/items, weight/items)
	if growth > weight+heapAllowance {
		s.T.Errorf("%s count as %d bytes, but the heap has grown from %v to %v\n%s", what, weight, before, after, after.growthSince(before))
	}
}

// storeSessions leaves offline sessions behind until the broker refuses one, and returns their client ids.
func (s *overload) storeSessions(connect func(i int) *mqtt.Connect) (ids []string) {
	const atOnce = 32 // so that they share their commits
	for next, refused := 0, false; !refused; next += atOnce {
		var clients [atOnce]*Client
		var sent [atOnce]*mqtt.Connect
		for i := range clients {
			sent[i] = connect(next + i)
			clients[i] = s.dial()
			clients[i].Send(Raw(sent[i].Append(nil)))
		}
		for i, c := range clients {
			if p := c.Next(); p.Text == "CONNACK 0x00" {
				ids = append(ids, sent[i].ClientID)
			} else if refused = p.Text == "CONNACK 0x97"; !refused {
				s.T.Fatalf("got %s", p.Text)
			}
		}
		s.cutAllBut(0)
	}
	return ids
}

func (s *overload) endSessions(ids []string) {
	for len(ids) > 0 {
		n := min(len(ids), 32)
		var clients []*Client
		for _, id := range ids[:n] {
			clients = append(clients, s.track(s.SendConnect(id)))
		}
		for _, c := range clients {
			c.Expect("CONNACK 0x00")
		}
		s.cutAllBut(0)
		ids = ids[n:]
	}
}

func TestOverloadByLargeSessions(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		s.keptByStore = keptAfterLargeWrites
		name := noise(60_000)
		will := Will(name, name, 0, Int(mqtt.WillDelay, 3600).AddUser(name, name))
		var ids []string
		s.fillBudget("session_budget", "large sessions", func() int {
			ids = s.storeSessions(func(i int) *mqtt.Connect {
				return NewConnect(fmt.Sprint(i, name), Persistent, User(name, ""), will)
			})
			return len(ids)
		})
		s.track(s.Connect("newcomer")).Subscribe("t", 1)
		s.track(s.SendConnect(ids[0], Persistent, User(name, ""))).Expect("CONNACK 0x00 present")
		s.endSessions(ids)
	})
}

func TestOverloadBySmallSessions(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		for what, options := range map[string][]Option{
			"sessions":            {Persistent},
			"sessions with wills": {Persistent, Will("status/device", "offline", 1, Int(mqtt.WillDelay, 3600))},
		} {
			var ids []string
			s.fillBudget("session_budget", what, func() int {
				ids = s.storeSessions(func(i int) *mqtt.Connect { return NewConnect(fmt.Sprint("device-", i), options...) })
				return len(ids)
			})
			s.endSessions(ids)
		}
	}, withArgs("--session-budget", fmt.Sprint(*overloadClients<<10)))
}

// subscribeUntilRefused fills the budget with the filters of a format, which gets a different number each time.
func (s *overload) subscribeUntilRefused(what, format string, perPacket int) {
	s.T.Helper()
	s.fillBudget("subscription_budget", what, func() (granted int) {
		var c *Client
		for sent := 0; granted == sent; {
			if sent%10_000 == 0 { // the limit for one session
				c = s.track(s.Connect(fmt.Sprint("subscriber", sent)))
			}
			p := &mqtt.Subscribe{ID: 1}
			for range perPacket {
				p.Subscriptions = append(p.Subscriptions, mqtt.Subscription{Filter: fmt.Sprintf(format, sent), QoS: 1})
				sent++
			}
			c.Send(p)
			granted += strings.Count(c.Next().Text, "0x01")
		}
		return granted
	})
	s.track(s.Connect("newcomer")).Subscribe("t", 1)
	s.cutAllBut(0)
	Eventually(s.T, "the budget is free", func() bool { return s.limitUsed("subscription_budget") < 1<<10 })
}

func TestOverloadBySubscriptions(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		long := noise(60_000)
		s.subscribeUntilRefused("exact filters", "site/%d/command", 1000)
		s.subscribeUntilRefused("wildcard filters", "site/%d/+/command", 1000)
		s.subscribeUntilRefused("groups", "$share/%d/site/+", 1000)
		s.subscribeUntilRefused("long filters", "%d/+/"+long, 8)
		s.subscribeUntilRefused("long share names", "$share/%d"+long+"/t", 8)
	})
}

// retain publishes retained messages to n topics, which a format makes of consecutive numbers. It returns how many are refused.
func (s *overload) retain(format string, first, n int, payload string) (refused int) {
	const atOnce = 20
	for done := 0; done < n; done += atOnce {
		sent := min(atOnce, n-done)
		for i := range sent {
			p := s.control.Message(fmt.Sprintf(format, first+done+i), payload, 1)
			p.Retain = true
			s.control.Send(p)
		}
		for range sent {
			if p := s.control.Next(); Matches("PUBACK * 0x97", p.Text) {
				refused++
			} else if !Matches("PUBACK *", p.Text) {
				s.T.Fatalf("got %s", p.Text)
			}
		}
	}
	return refused
}

func TestOverloadByRetainedMessages(t *testing.T) {
	t.Parallel()
	limit := 10 * *overloadClients
	runOverload(t, func(s *overload) {
		if refused := s.retain("r/%d", 0, limit+100, "first"); refused != 100 || s.limitUsed("max_retained") != int64(limit) {
			s.T.Errorf("%d messages are refused, and %d retained", refused, s.limitUsed("max_retained"))
		}
		s.AwaitLog(`"incident":"retained_limit"`, "raise max_retained")
		if refused := s.retain("r/%d", 0, 100, "second") + s.retain("r/%d", 0, 100, "") + s.retain("r/%d", limit, 100, "new"); refused > 0 {
			s.T.Errorf("%d replacements, deletions or messages that fit are refused", refused)
		}
	}, withArgs("--max-retained", fmt.Sprint(limit)))
}

func TestOverloadByLongRetainedTopics(t *testing.T) {
	t.Parallel()
	runOverload(t, func(s *overload) {
		s.keptByStore = keptAfterLargeWrites
		stored := 0
		for s.retain("%d"+noise(60_000), stored, 1, "x") == 0 {
			stored++
		}
		s.T.Logf("%d topics are stored", stored)
		s.AwaitLog(`"incident":"retained_limit"`, "long retained topics", "raise max_retained")
		if s.retain("short/%d", 0, 1, "x") > 0 {
			s.T.Error("a short topic is refused too")
		}
	}, withArgs("--max-retained", "2000"))
}
