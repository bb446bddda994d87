package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// Every release must pass the Compat tests as they stand; see testdata/compat/README.md.

const (
	// compatLifetime is the interval, in seconds, of every deadline in the fixtures: 95 years.
	compatLifetime = 3_000_000_000
	// compatMade is when they were made, to within a minute.
	compatMade = 1797834043
	// compatProperties is how a message with every property reads, less its expiry.
	compatProperties = "format=1 type=text/plain response=reply/é correlation=\x00\xff user:k=1 user:k=2"
)

var (
	compatAnna = User("anna", "anna-secret")
	compatBob  = User("bob", "bob-secret")
)

// compatCopy returns a copy of a folder of the fixtures.
func compatCopy(t *testing.T, name string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), name)
	must(t, os.CopyFS(dir, os.DirFS(filepath.Join(compatDir, name))))
	return dir
}

func compatServe(t *testing.T, data string) *server {
	t.Helper()
	config := filepath.Join(compatDir, "config")
	s := &server{t: t, data: data, args: []string{
		"--password-file", config + "/passwd", "--acl-file", config + "/acl", "--jwt-secret-file", config + "/jwt-secret",
	}}
	s.start()
	t.Cleanup(s.stop)
	return s
}

func compatToken(t *testing.T, claims string) Option {
	t.Helper()
	secret, err := os.ReadFile(filepath.Join(compatDir, "config", "jwt-secret"))
	must(t, err)
	return User("", signedToken(strings.TrimSpace(string(secret)), claims))
}

func compatBytes() []byte {
	payload := make([]byte, 20_000)
	for i := range payload {
		payload[i] = byte(i % 251)
	}
	return payload
}

func TestCompatDataFolder(t *testing.T) {
	s := compatServe(t, compatCopy(t, "data"))
	compatSet{s, "table"}.check()
	compatSet{s, "log"}.check()
	compatSet{s, "restored"}.checkDoubtfulID()

	// The log has changed what the tables hold.
	anna := s.connect("anna", compatAnna)
	anna.Subscribe("changed/r/+", 1)
	anna.Receive(`changed/r/replaced "new" qos=1 id=* retain`)
	anna.Publish("changed/kept", "3", 1)
	anna.Publish("changed/dropped", "4", 1)
	changed := compatSet{s, "changed"}.resume("session", compatAnna)
	changed.Receive(`changed/kept "2" qos=1 id=2 dup`, `changed/kept "3" qos=1 id=3`)
	changed.ExpectNothing()

	// This session was replaced by a clean start just before the end, and its backlog is still there.
	s.hello("doomed", compatAnna, Persistent).Expect("CONNACK 0x00")
}

func TestCompatBackup(t *testing.T) {
	archive, err := filepath.Abs(filepath.Join(compatDir, "backup.tar"))
	must(t, err)
	data := filepath.Join(t.TempDir(), "data")
	outcomeOf(t, weirCommand(t, "restore", archive, "--data", data)).expect(0)
	s := compatServe(t, data)
	compatSet{s, "table"}.check()
	compatSet{s, "restored"}.checkDoubtfulID()
	compatSet{s, "changed"}.resume("session", compatAnna).Receive(`changed/kept "1" qos=1 id=1`, `changed/kept "2" qos=1 id=2`)
}

// compatSet is the clients and topics whose names begin with one word.
type compatSet struct {
	*server
	name string
}

func (s compatSet) check() {
	publisher := s.connect(s.name+"-publisher", compatAnna)
	s.checkReceivedID()
	s.checkQueue(publisher)
	s.checkFanOut(publisher)
	s.checkRetained()
	s.checkScan()
	s.checkGroup(publisher)
	s.checkWills()
	s.checkAttributes(publisher)
}

func (s compatSet) resume(id string, options ...Option) *Client {
	s.t.Helper()
	c := s.hello(s.name+"-"+id, append([]Option{Persistent}, options...)...)
	c.Expect("CONNACK 0x00 present")
	return c
}

// expiring expects a message whose expiry has been running since the fixtures were made.
func (s compatSet) expiring(c *Client, pattern string) {
	s.t.Helper()
	p := c.Expect("PUBLISH " + s.name + pattern)
	deadline := time.Now().Unix() + int64(p.Properties.Int(mqtt.MessageExpiry, 0))
	if off := deadline - compatMade - compatLifetime; off < -600 || off > 600 {
		s.t.Errorf("%s expires %d s off its deadline", p.Text, off)
	}
	if p.Publish.QoS == 1 {
		c.Ack(mqtt.PUBACK, p.ID)
	}
}

// checkReceivedID repeats a QoS 2 message that awaits its PUBREL. checkQueue finds it once.
func (s compatSet) checkReceivedID() {
	c := s.resume("sender", compatAnna)
	c.Send(&mqtt.Publish{Topic: []byte(s.name + "/q/once"), Payload: []byte("once"), QoS: 2, ID: 77, Dup: true})
	c.Expect("PUBREC 77")
	c.Ack(mqtt.PUBREL, 77)
	c.Expect("PUBCOMP 77")
}

// checkDoubtfulID uses ids that have come through a backup. With DUP, that is the old message, and without it a new one.
func (s compatSet) checkDoubtfulID() {
	c, watcher := s.resume("sender", compatAnna), s.connect("watcher", compatAnna)
	watcher.Subscribe("restored/t", 0)
	c.Complete(&mqtt.Publish{Topic: []byte("restored/t"), Payload: []byte("old"), QoS: 2, ID: 1, Dup: true})
	c.Complete(&mqtt.Publish{Topic: []byte("restored/t"), Payload: []byte("new"), QoS: 2, ID: 2})
	watcher.Receive(`restored/t "new"`)
}

func (s compatSet) checkQueue(publisher *Client) {
	s.hello(s.name+"-queue", compatBob, Persistent).Expect("CONNACK 0x87") // it is anna's
	c, q := s.resume("queue", compatAnna), s.name+"/q/"
	c.Expect("PUBLISH "+q+`sent "1" qos=1 id=1 dup sub=7`, "PUBLISH "+q+`sent "2" qos=2 id=2 dup sub=7`, "PUBREL 3")
	c.Expect("PUBLISH " + q + `é "all" qos=1 id=4 ` + compatProperties + " sub=7")
	s.expiring(c, `/q/expiring "soon" qos=1 id=5 expiry=* sub=7`)
	if p := c.Expect("PUBLISH " + q + "large (20000 bytes) qos=2 id=6 sub=7"); !bytes.Equal(p.Publish.Payload, compatBytes()) {
		s.t.Error("the large payload has changed")
	}
	c.Expect("PUBLISH "+q+`retained "" qos=1 id=7 retain sub=7`, "PUBLISH "+q+`once "once" qos=2 id=8 sub=7`)
	c.Expect("PUBLISH " + s.name + `/fan "all of you" qos=1 id=9 ` + compatProperties)
	c.Ack(mqtt.PUBCOMP, 3)
	c.Ack(mqtt.PUBREC, 2)
	c.Expect("PUBREL 2")

	// The subscriptions keep their options: No Local, QoS, Retain As Published and the identifier.
	c.Publish(s.name+"/own", "mine", 1)
	publisher.Publish(s.name+"/own", "yours", 2)
	publisher.Retain(q+"live", "new", 2)
	c.Expect("PUBLISH "+s.name+`/own "yours" qos=1 id=10`, "PUBLISH "+q+`live "new" qos=2 id=11 retain sub=7`)
	c.Disconnect()
}

// checkFanOut reads a message that is stored once for several sessions, in each version of MQTT.
func (s compatSet) checkFanOut(publisher *Client) {
	publisher.Publish(s.name+"/fan", "again", 1)
	for id, v := range map[string]mqtt.Version{"v31": mqtt.V31, "v311": mqtt.V311, "expiring": mqtt.V5} {
		c, present, properties := s.hello(s.name+"-"+id, compatBob, Version(v), Persistent), " present", ""
		switch v {
		case mqtt.V31:
			present = ""
		case mqtt.V5:
			properties = " " + compatProperties
		}
		c.Expect("CONNACK 0x00" + present)
		c.Receive(s.name+`/fan "all of you" qos=2 id=1`+properties, s.name+`/fan "again" qos=1 id=2`)
		c.ExpectNothing()
	}
}

func (s compatSet) checkRetained() {
	c := s.connect(s.name+"-reader", compatAnna)
	c.Subscribe(s.name+"/r/#", 2)
	c.Expect("PUBLISH " + s.name + `/r/1 "one" qos=2 id=* retain ` + compatProperties)
	s.expiring(c, `/r/2 "two" qos=1 id=2 retain expiry=*`)
	c.Expect("PUBLISH " + s.name + `/r/3 "three" retain`)
	c.ExpectNothing()
}

// checkScan resumes a subscription that had one retained message in flight, and two to come.
func (s compatSet) checkScan() {
	c := s.resume("scan", compatAnna)
	c.Expect("PUBLISH " + s.name + `/r/1 "one" qos=1 id=32769 dup retain ` + compatProperties + " sub=9")
	s.expiring(c, `/r/2 "two" qos=1 id=32770 retain expiry=* sub=9`)
	c.Expect("PUBLISH " + s.name + `/r/3 "three" retain sub=9`)
	c.ExpectNothing()
}

func (s compatSet) checkGroup(publisher *Client) {
	publisher.Publish(s.name+"/jobs", "3", 1)
	c := s.resume("member", compatAnna)
	c.Receive(s.name+`/jobs "1" qos=1 id=32769 dup`, s.name+`/jobs "2" qos=1 id=*`, s.name+`/jobs "3" qos=1 id=*`)
	c.ExpectNothing()
}

// checkWills gets the will of a client that was connected at the end, and brings on one that is delayed.
func (s compatSet) checkWills() {
	c := s.resume("mourner", compatAnna)
	c.Receive(s.name + `/will/bob "gone" qos=2 id=1 retain ` + compatProperties)
	c.ExpectNothing()
	s.connect(s.name+"-delayed", compatAnna)
	c.Receive(s.name + `/will/anna "late" qos=1 id=2`)
}

// checkAttributes relies on the stored claims of a token, which limit what is queued for its offline session.
func (s compatSet) checkAttributes(publisher *Client) {
	publisher.Publish(s.name+"/news/b", "denied", 1)
	publisher.Publish(s.name+"/news/a", "granted", 1)
	c := s.resume("token", compatToken(s.t, fmt.Sprintf(`{"sub":"dora","subscribe":"%s/news/+"}`, s.name)))
	c.Receive(s.name + `/news/a "granted" qos=1 id=1`)
	c.ExpectNothing()
}
