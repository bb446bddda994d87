package e2e

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/consumertest"
)

// embeddedBroker starts a broker in this process, so that the test can be its connectors. The Server only runs commands.
func embeddedBroker(t *testing.T) (*core.Broker, *Server) {
	data := t.TempDir()
	broker, err := core.New(core.Config{DataDir: data, Logger: slog.New(slog.DiscardHandler)})
	Must(t, err)
	t.Cleanup(func() { Must(t, broker.Close()) })
	admin, err := broker.ListenAdmin("127.0.0.1:0", core.AdminConfig{})
	Must(t, err)
	return broker, &Server{T: t, Admin: admin.String(), Data: data}
}

// escapedCause is how unsafeText must be printed within a sentence.
const escapedCause = `../a b&\x1b[2J\r\nfake\u009b\x7f\u202e\`

func TestConnectorsAreListedShownAndDeleted(t *testing.T) {
	t.Parallel()
	broker, s := embeddedBroker(t)
	s.RunCommand("connectors").Expect(0, "there are no connectors; add a [[bridge]]")
	if status := s.RunCommand("status").Expect(0).Stdout; strings.Contains(status, "connectors") {
		t.Errorf("with no connector, the status is:\n%s", status)
	}
	consumertest.Start(t, broker, core.ConsumerConfig{Name: "drop", Kind: unsafeText, Target: unsafeText, Filters: []string{unsafeText}})
	db, old := consumertest.Start(t, broker, consumertest.Config("db")), consumertest.Start(t, broker, consumertest.Config("old"))
	db.Queue("db/1", "x")
	db.Report(errors.New(unsafeText + strings.Repeat("é", 100) + "end"))
	old.Park("old/1", "x", "refused")
	old.Queue("old/2", "x")
	old.Queue("old/3", "x")
	old.Close()

	s.RunCommand("status").Expect(0, "connectors 1 of 3 up; db is down, old has 1 parked message (see weir connectors)\n")
	s.RunCommand("connectors").Expect(0, "NAME KIND STATE BACKLOG OLDEST RATE PARKED LAST ERROR\ndb http down 1 ", "s ago: "+escapedCause, "é…\n",
		"\ndrop "+escapedText+" up 0 - 0/s 0 -\n", "\nold http stopped 2 ")
	s.RunCommand("connectors", "db").Expect(0, "target "+consumertest.Target+"\n", "state down\n", "filter db/#\n", "backlog 1 message, ",
		"then drop-oldest\n", "ago): "+escapedCause, "éend\n")
	s.RunCommand("connectors", "show", "drop").Expect(0, "filter "+escapedText+"\n")
	if list := DecodeJSON[adminapi.ConnectorList](s.RunCommand("connectors", "--json")); len(list.Connectors) != 3 || list.Connectors[1].Kind != unsafeText {
		t.Errorf("%+v", list)
	}
	if c := DecodeJSON[adminapi.Connector](s.RunCommand("connectors", "old", "--json")); c.Backlog != 2 || c.Parked != 1 {
		t.Errorf("%+v", c)
	}
	s.RunCommand("connectors", unsafeText).Expect(1, "there is no connector")

	s.RunCommand("kick", "--delete-session", "$connector/old").Expect(1, `weir: this session belongs to the connector "old"; to delete both, use "weir connectors delete old"`)
	s.RunCommand("connectors", "delete", "").Expect(2, "the name is empty")
	s.RunCommand("connectors", "delete", "db").Expect(1, "is in the configuration; remove it there")
	s.RunCommand("connectors", "delete", "old").Expect(0, "deleted old, with 2 messages in its backlog and 1 parked\n")
	s.RunCommand("connectors", "old").Expect(1, "there is no connector")
}

func TestConnectorsOfAClusterHaveANode(t *testing.T) {
	t.Parallel()
	list := `{"connectors": [{"name": "db", "kind": "kafka", "state": "up", "node": "b", "backlog": 7, "oldest_seconds": 125, "rate": 0.4}]}`
	runWithToken(t, mockAdmin(t, 200, "application/json", list), "connectors").Expect(0, "STATE NODE BACKLOG", "\ndb kafka up b 7 2m05s 0.4/s 0 -\n")
}

func TestParkedMessagesAreListedRetriedAndDropped(t *testing.T) {
	t.Parallel()
	broker, s := embeddedBroker(t)
	db := consumertest.Start(t, broker, consumertest.Config("db"))
	run := func(args string) Result {
		t.Helper()
		return s.RunCommand("connectors", strings.Fields(args)...)
	}
	run("parked db").Expect(0, "no message is parked\n")
	_, await := startTrace(s, "--topic", "db/#")
	db.Park("db/"+unsafeText, unsafeText, unsafeText)
	await("parked ", "client=$connector/db", "weir connectors parked")
	db.Park("db/binary", "\xff\x1b", "not text")
	for i := 3; i <= 6; i++ { // each of these ends a page
		db.Park("db/large", fmt.Sprint(i, strings.Repeat("x", 600<<10)), "too large")
	}

	list := run("parked db").Expect(0, "NUMBER PARKED TOPIC CAUSE PAYLOAD\n1 20", escapedCause+" "+escapedText+"\n",
		`db/binary not text base64 "/xs="`, ` db/large too large "6xxx`, "x\"…\n")
	if lines := strings.Count(list.Stdout, "\n"); lines != 7 {
		t.Errorf("%d lines", lines)
	}
	page := DecodeJSON[adminapi.ParkedPage](run("parked db --json"))
	if len(page.Messages) != 6 || page.Messages[0].Cause != unsafeText || len(page.Messages[5].Payload.Payload) != 64<<10 {
		t.Errorf("%.500s", fmt.Sprintf("%d messages: %+v", len(page.Messages), page))
	}
	run("parked other").Expect(1, `there is no connector "other"`)

	for _, wrong := range []string{"drop db", "drop db 1 --all", "retry db", "drop db 0", "drop db all"} {
		run(wrong).Expect(2, "--all")
	}
	run("retry db 2 1 2").Expect(0, "retried 2 parked messages\n")
	if first, second := db.AckNext(), db.AckNext(); first != unsafeText || second != "\xff\x1b" {
		t.Errorf("the connector got %q and %q", first, second)
	}
	run("drop db 3 9").Expect(1, "dropped 1 parked message, and then stopped:", "no parked message 9")
	if n := DecodeJSON[adminapi.ParkedCount](run("drop db --all --json")).Count; n != 3 {
		t.Errorf("dropped %d", n)
	}
	run("db").Expect(0, "backlog 0 messages", "parked 0 messages")
}
