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

func TestOverloadByRetainedMessages(t *testing.T) {
	t.Parallel()
	limit := *overloadClients
	runOverload(t, func(s *overload) {
		s.keptByStore = keptAfterLargeWrites
		c, long := s.track(s.Connect("publisher")), noise(60_000)
		retain := func(first int, payload, want string) {
			const atOnce = 20
			for done := 0; done < limit; done += atOnce {
				n := min(atOnce, limit-done)
				for i := range n {
					p := c.Message(fmt.Sprint(first+done+i, long), payload, 1)
					p.Retain = true
					c.Send(p)
				}
				for range n {
					if p := c.Next(); p.Type != mqtt.PUBACK || strings.HasSuffix(p.Text, " 0x97") != (want == "refused") {
						s.T.Fatalf("got %s for a message that is to be %s", p.Text, want)
					}
				}
			}
		}
		retain(0, "first", "stored")
		retain(limit, "beyond", "refused")
		retain(0, "second", "stored")
		s.AwaitLog(`"incident":"retained_limit"`, "raise max_retained")
		if used := s.limitUsed("max_retained"); used != int64(limit) {
			s.T.Errorf("%d messages are retained", used)
		}
		u := measureUsage(s.Server)
		s.T.Logf("at the limit: %v\n%s", u, u.growthSince(resourceUsage{}))
		retain(0, "", "deleted")
	}, withArgs("--max-retained", fmt.Sprint(limit)))
}
