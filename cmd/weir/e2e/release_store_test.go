//go:build release

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"path/filepath"
	"reflect"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// The released binary stores state of each kind, and the current binary must find all of it.
func TestReleasedDataOpens(t *testing.T) {
	t.Parallel()
	// Each of these ends the released broker, and returns the data folder for the current one, and a folder with the same
	// contents that the release can read.
	endings := map[string]func(*Server) (data, released string){
		"after a stop": func(s *Server) (data, released string) {
			s.Stop()
			return s.Data, s.Data
		},
		"after a kill": func(s *Server) (data, released string) {
			s.Kill()
			return s.Data, s.Data
		},
		"from a backup": func(s *Server) (data, released string) {
			file := filepath.Join(s.T.TempDir(), "backup.tar")
			data, released = filepath.Join(s.T.TempDir(), "data"), filepath.Join(s.T.TempDir(), "data")
			mustRunVersion(s.T, s.Program, "backup", file, "--admin", s.Admin, "--data", s.Data)
			s.Stop()
			mustRunVersion(s.T, Binary(), "restore", file, "--data", data)
			mustRunVersion(s.T, s.Program, "restore", file, "--data", released)
			return data, released
		},
	}
	eachRelease(t, func(t *testing.T, r release) {
		for name, end := range endings {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				released := serveVersion(t, r.binary())
				for _, state := range storedStates {
					state.store(released)
				}
				// The journal commits in order, so this PUBACK shows that every earlier change is on disk.
				released.Connect("last").Retain("last", "stored", 1)

				current := NewServer(t)
				data, releasedData := end(released)
				checkSameCounts(t, r, data, releasedData)
				current.Data = data
				current.Start()
				for _, state := range storedStates {
					state.check(current)
				}
				current.Stop()
				mustRunVersion(t, Binary(), "store", "check", "--data", current.Data)
			})
		}
	})
}

// checkSameCounts checks that weir store check finds each version's folder sound, with the same contents.
func checkSameCounts(t *testing.T, r release, data, releasedData string) {
	t.Helper()
	summary := func(binary, data string) (fields map[string]any) {
		Must(t, json.Unmarshal([]byte(mustRunVersion(t, binary, "store", "check", "--json", "--data", data)), &fields))
		return fields
	}
	current := summary(Binary(), data)
	for field, want := range summary(r.binary(), releasedData) {
		if field != "data" && !reflect.DeepEqual(current[field], want) {
			t.Errorf("weir store check says %s: %v in the release, and %v in the current version", field, want, current[field])
		}
	}
}

// storedStates has, for each kind of state, the exchange that makes a broker store it and the exchange that finds it again.
// Every release runs the first, so a kind that needs a later release belongs in a test of its own.
var storedStates = []struct{ store, check func(*Server) }{
	{storeSubscriptions, checkSubscriptions},
	{storeBacklogs, checkBacklogs},
	{storeInflight, checkInflight},
	{storeUnreleasedID, checkUnreleasedID},
	{storeRetained, checkRetained},
	{storeDelayedWills, checkDelayedWills},
	{storeSharedGroup, checkSharedGroup},
}

// storedProperties has every property of a message but its expiry, and storedPropertiesText is how a transcript shows them.
var storedProperties = Int(mqtt.PayloadFormat, 1).AddString(mqtt.ContentType, "text").AddString(mqtt.ResponseTopic, "reply").
	AddString(mqtt.CorrelationData, "42").AddUser("k", "1").AddUser("k", "2")

const storedPropertiesText = "format=1 type=text response=reply correlation=42 user:k=1 user:k=2"

func resumeSession(s *Server, id string, options ...Option) *Client {
	s.T.Helper()
	c := s.SendConnect(id, append([]Option{Persistent}, options...)...)
	c.Expect("CONNACK 0x00 present")
	return c
}

func storeSubscriptions(s *Server) {
	c := s.Connect("options", Expiry(86400), User("anna", ""))
	c.SubscribeWith(mqtt.Subscription{Filter: "options/all", QoS: 2, RetainAsPublished: true}, Int(mqtt.SubscriptionID, 7))
	c.SubscribeWith(mqtt.Subscription{Filter: "options/others", QoS: 1, NoLocal: true}, nil)
	c.Subscribe("options/removed", 1)
	c.Send(&mqtt.Unsubscribe{ID: c.NewID(), Filters: []string{"options/removed"}})
	c.Expect("UNSUBACK 0x00")
	c.Disconnect()
}

func checkSubscriptions(s *Server) {
	s.RunCommand("clients", "options", "--json").Expect(0, `"session_expiry": 86400`, `"username": "anna"`, `"expires_at"`)
	c, publisher := resumeSession(s, "options", User("anna", "")), s.Connect("options-publisher")
	c.Publish("options/others", "its own", 1)
	publisher.Publish("options/removed", "unwanted", 1)
	publisher.Retain("options/others", "1", 2)
	publisher.Retain("options/all", "2", 2)
	c.Receive(`options/others "1" qos=1 id=*`, `options/all "2" qos=2 id=* retain sub=7`)
	c.ExpectNothing()
}

// The backlogs have small and large messages. Two sessions have each message, so a large one is stored once for both.
const storedBacklogLength = 60

var backlogVersions = map[string]mqtt.Version{"backlog-v3": mqtt.V311, "backlog-v5": mqtt.V5}

func storedPayload(n int) []byte { return bytes.Repeat(fmt.Append(nil, n, " "), 1+n*n*5) }

func storeBacklogs(s *Server) {
	for id, version := range backlogVersions {
		c := s.Connect(id, Version(version), Persistent)
		c.Subscribe("backlog", 1)
		c.Disconnect()
	}
	publisher := s.Connect("backlog-publisher")
	publisher.Publish("backlog", "first", 1, storedProperties, Int(mqtt.MessageExpiry, 86400))
	for n := range storedBacklogLength {
		publisher.Send(publisher.Message("backlog", string(storedPayload(n)), 1))
	}
	for range storedBacklogLength {
		publisher.Expect("PUBACK *")
	}
}

func checkBacklogs(s *Server) {
	for id, version := range backlogVersions {
		c, first := resumeSession(s, id, Version(version)), `backlog "first" qos=1 id=*`
		if version == mqtt.V5 {
			first += " " + storedPropertiesText + " expiry=*"
		}
		c.Receive(first)
		for n := range storedBacklogLength {
			p := c.Next()
			if !bytes.Equal(p.Publish.Payload, storedPayload(n)) {
				s.T.Fatalf("%s got %s in place of message %d", id, p.Text, n)
			}
			c.Ack(mqtt.PUBACK, p.ID)
		}
		c.ExpectNothing()
	}
}

// storeInflight leaves deliveries that await a PUBACK, a PUBREC and a PUBCOMP, and one that is complete.
func storeInflight(s *Server) {
	c, publisher := s.Connect("inflight", Persistent), s.Connect("inflight-publisher")
	c.Subscribe("inflight", 2)
	for n, qos := range []mqtt.QoS{1, 2, 2, 1} {
		publisher.Publish("inflight", fmt.Sprint(n+1), qos)
		c.Expect(fmt.Sprintf(`PUBLISH inflight "%d" qos=%d id=%[1]d`, n+1, qos))
	}
	c.Ack(mqtt.PUBACK, 4)
	c.Ack(mqtt.PUBREC, 3)
	c.Expect("PUBREL 3")
}

func checkInflight(s *Server) {
	c := resumeSession(s, "inflight")
	c.Expect(`PUBLISH inflight "1" qos=1 id=1 dup`, `PUBLISH inflight "2" qos=2 id=2 dup`, "PUBREL 3")
	c.ExpectNothing()
}

// storeUnreleasedID leaves a QoS 2 message from a client, whose PUBREL the broker awaits.
func storeUnreleasedID(s *Server) {
	receiver := s.Connect("once-receiver", Persistent)
	receiver.Subscribe("once", 1)
	receiver.Disconnect()
	sender := s.Connect("once-sender", Persistent)
	sender.Send(&mqtt.Publish{Topic: []byte("once"), Payload: []byte("1"), QoS: 2, ID: 77})
	sender.Expect("PUBREC 77")
}

func checkUnreleasedID(s *Server) {
	sender := resumeSession(s, "once-sender")
	sender.Complete(&mqtt.Publish{Topic: []byte("once"), Payload: []byte("1"), QoS: 2, ID: 77, Dup: true})
	sender.Publish("once", "2", 1)
	resumeSession(s, "once-receiver").Receive(`once "1" qos=1 id=*`, `once "2" qos=1 id=*`)
}

func storeRetained(s *Server) {
	c := s.Connect("retained-publisher")
	c.Retain("retained/1", "replaced", 1)
	c.Retain("retained/1", "1", 2, storedProperties)
	c.Retain("retained/2", "2", 1, Int(mqtt.MessageExpiry, 86400))
	c.Retain("retained/3", "3", 0)
	c.Retain("retained/4", "deleted", 1)
	c.Retain("retained/4", "", 1)
}

func checkRetained(s *Server) {
	c := s.Connect("retained-subscriber")
	c.Subscribe("retained/#", 2)
	c.Receive(
		`retained/1 "1" qos=2 id=* retain `+storedPropertiesText,
		`retained/2 "2" qos=1 id=* retain expiry=*`,
		`retained/3 "3" retain`,
	)
	c.ExpectNothing()
}

// storeDelayedWills leaves the will of a client that has gone, and the will of a client that is connected at the end.
func storeDelayedWills(s *Server) {
	receiver := s.Connect("will-receiver", Persistent)
	receiver.Subscribe("will", 2)
	receiver.Disconnect()
	gone := s.Connect("will-gone", Persistent, Will("will", "gone", 2, Int(mqtt.WillDelay, 86400)))
	gone.Send(&mqtt.Disconnect{Reason: mqtt.DisconnectWithWill})
	gone.ExpectEnd()
	s.Connect("will-connected", Persistent, Will("will", "connected", 1, Int(mqtt.WillDelay, 86400).AddUser("k", "1")))
}

// checkDelayedWills ends the two sessions with a clean start, which publishes their wills before the delay is over.
func checkDelayedWills(s *Server) {
	receiver := resumeSession(s, "will-receiver")
	receiver.ExpectNothing()
	s.Connect("will-gone")
	receiver.Receive(`will "gone" qos=2 id=*`)
	s.Connect("will-connected")
	receiver.Receive(`will "connected" qos=1 id=* user:k=1`)
}

// storeSharedGroup leaves an offline member with one message in flight, and another message in the group's backlog.
func storeSharedGroup(s *Server) {
	member, publisher := s.Connect("member", Persistent), s.Connect("jobs-publisher")
	member.Subscribe("$share/workers/jobs", 2)
	publisher.Publish("jobs", "1", 2)
	member.Expect(`PUBLISH jobs "1" qos=2 id=*`)
	member.Disconnect()
	publisher.Publish("jobs", "2", 1)
}

func checkSharedGroup(s *Server) {
	s.Connect("jobs-publisher").Publish("jobs", "3", 1)
	member := resumeSession(s, "member")
	member.Receive(`jobs "1" qos=2 id=* dup`, `jobs "2" qos=1 id=*`, `jobs "3" qos=1 id=*`)
	member.ExpectNothing()
}
