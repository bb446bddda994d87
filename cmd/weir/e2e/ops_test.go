package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Printed raw, unsafeText would clear the screen, forge a line and reverse the text. escapedText is how it must be
// printed.
const (
	unsafeText  = "../a b&\x1b[2J\r\nfake\u009b\x7f\u202e\\"
	escapedText = `"../a b&\x1b[2J\r\nfake\u009b\x7f\u202e\\"`
)

func TestStatusAndClientsShowSessions(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	odd := s.Connect(unsafeText, mqtttest.Persistent, mqtttest.User(unsafeText, "secret"), mqtttest.Will(unsafeText, "", 0, nil))
	odd.Subscribe(unsafeText, 1)
	away := s.Connect("away", mqtttest.Expiry(7200))
	away.Subscribe("t", 1)
	away.Disconnect()
	plain := s.Connect("plain")
	plain.Publish("t", "lost", 0)
	plain.Retain("t", "kept", 1)

	s.RunCommand("status").Expect(0, "state ready\n", "connections 2,", "sessions 3\n", "retained 1\n", "queued 1\n", s.Addr+", 2 connections")
	if status := DecodeJSON[adminapi.Status](s.RunCommand("status", "--json")); !status.Ready || status.Counts.Subscriptions != 2 {
		t.Errorf("%+v", status)
	}
	list := s.RunCommand("clients").Expect(0, "\n"+escapedText+" "+escapedText+" connected persistent 5 ", "\naway - offline persistent - - ", "s 1 1 0 0\nplain", "\nplain - connected clean")
	if lines := strings.Count(list.Stdout, "\n"); lines != 4 {
		t.Errorf("%d lines", lines)
	}
	for flags, want := range map[string][]string{
		"": {unsafeText, "away", "plain"}, "--state offline": {"away"}, "--search lai": {"plain"}, "--search nobody": nil,
		"--limit 2": {unsafeText, "away", "next away"}, "--after away": {"plain"},
	} {
		if got := idsOf(DecodeJSON[adminapi.ClientPage](s.RunCommand("clients", strings.Fields(flags+" --json")...))); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", flags, got, want)
		}
	}
	s.RunCommand("clients", "--limit", "1").Expect(0, "there are more")
	s.RunCommand("clients", "away").Expect(0, "state offline\n", "(in ", "queued 1;", "dropped 0 since", "not sent offline 1\n", "last disconnect 20", "\nt 1\n")
	s.RunCommand("clients", unsafeText).Expect(0, "id "+escapedText+"\n", "\n"+escapedText+" 1\n", "never expires")
	if d := DecodeJSON[adminapi.ClientDetail](s.RunCommand("clients", "--json", unsafeText)); d.Subscriptions[0].Filter != unsafeText || d.WillTopic != unsafeText {
		t.Errorf("%+v", d)
	}
	s.RunCommand("clients", unsafeText+"2").Expect(1, "has no session")
	s.RunCommand("clients", "away", "--state", "offline").Expect(2, "are for the list")
	s.RunCommand("clients", "--state", "asleep").Expect(2, "connected, offline")
}

func idsOf(page adminapi.ClientPage) (ids []string) {
	for _, c := range page.Clients {
		ids = append(ids, c.ID)
	}
	if page.Next != "" {
		ids = append(ids, "next "+page.Next)
	}
	return ids
}

func TestKick(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t)
		c := s.Connect(unsafeText, mqtttest.Persistent)
		s.RunCommand("kick", unsafeText).Expect(0, "disconnected "+escapedText+"\n")
		c.ExpectEnd("DISCONNECT 0x98")
		s.RunCommand("kick", unsafeText).Expect(1, "has no connection")
		s.RunCommand("clients").Expect(0, "offline")
		result := DecodeJSON[map[string]any](s.RunCommand("kick", "--delete-session", "--json", unsafeText))
		if result["id"] != unsafeText || result["session_deleted"] != true {
			t.Error(result)
		}
		s.Connect(unsafeText, mqtttest.Persistent) // Connect expects that no session is present
		s.Connect("-x")
		s.RunCommand("kick", "--", "-x").Expect(0, "disconnected -x\n")
	})
}

// startTrace starts weir trace. await reads its output up to a line that has all the parts, and returns that line.
func startTrace(s *Server, args ...string) (cmd *exec.Cmd, await func(parts ...string) string) {
	cmd = s.Command("trace", args...)
	stdout, err := cmd.StdoutPipe()
	Must(s.T, err)
	Must(s.T, cmd.Start())
	lines := bufio.NewScanner(stdout)
	await = func(parts ...string) string {
		s.T.Helper()
		for lines.Scan() {
			CheckPrintable(s.T, lines.Text())
			if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(lines.Text(), part) }) {
				return lines.Text()
			}
		}
		s.T.Fatalf("the trace has no line with %q", parts)
		return ""
	}
	await("started")
	return cmd, await
}

func TestTrace(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	byClient, awaitText := startTrace(s, "--client", unsafeText)
	byTopic, awaitJSON := startTrace(s, "--topic", "../#", "--json")
	c := s.Connect(unsafeText)
	c.Publish(unsafeText, unsafeText, 1)
	c.Publish("t", "\xff\x1b", 0)
	awaitText("connected", "client="+escapedText)
	awaitText(fmt.Sprintf("received     client=%s topic=%[1]s qos=1 id=1 size=%d payload=%[1]s", escapedText, len(unsafeText)))
	awaitText("routed", "(no subscriber)")
	awaitText(`size=2 base64="/xs="`)
	var e adminapi.TraceEvent
	Must(t, json.Unmarshal([]byte(awaitJSON("received")), &e))
	if e.Client != unsafeText || e.Topic != unsafeText || e.Message.Payload != unsafeText {
		t.Errorf("%+v", e)
	}
	s.RunCommand("trace").Expect(2, "name a --client")
	s.RunCommand("trace", "--topic", "a/#/b").Expect(2, "a/#/b")

	Must(t, byClient.Process.Signal(os.Interrupt))
	Must(t, byClient.Wait())
	s.Stop()
	_ = byTopic.Wait()
	if byTopic.ProcessState.ExitCode() != 1 {
		t.Errorf("when the broker stopped, the trace ended with %v", byTopic.ProcessState)
	}
}
