package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

// unsafeText would clear the screen, forge a line and turn the text round; tamed is how it must show.
const (
	unsafeText  = "../a b&\x1b[2J\r\nfake\u009b\x7f\u202e\\"
	escapedText = `"../a b&\x1b[2J\r\nfake\u009b\x7f\u202e\\"`
)

// outcome is a command that has ended.
type outcome struct {
	t              *testing.T
	stdout, stderr string
	status         int
}

func weirCommand(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 2*mqtttest.Patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Dir, cmd.Env = t.TempDir(), os.Environ()
	return cmd
}

func outcomeOf(t *testing.T, cmd *exec.Cmd) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	if cmd.Stderr = &stderr; cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{t, stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func (s *server) command(name string, args ...string) *exec.Cmd {
	return weirCommand(s.t, append([]string{name, "--admin", s.admin, "--data", s.data}, args...)...)
}

func (s *server) operate(name string, args ...string) outcome {
	s.t.Helper()
	return outcomeOf(s.t, s.command(name, args...))
}

func checkPrintable(t *testing.T, text string) {
	t.Helper()
	if strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
		t.Errorf("the output is not safe to print: %q", text)
	}
}

// expect checks the status, and that the output has each part, whatever the widths of its columns.
func (o outcome) expect(status int, parts ...string) outcome {
	o.t.Helper()
	checkPrintable(o.t, o.stdout+o.stderr)
	text := regexp.MustCompile(" +").ReplaceAllString(o.stdout+o.stderr, " ")
	if o.status != status || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) }) {
		o.t.Fatalf("want status %d and %q, got %d:\n%s%s", status, parts, o.status, o.stdout, o.stderr)
	}
	return o
}

func decoded[T any](o outcome) (value T) {
	o.t.Helper()
	must(o.t, json.Unmarshal([]byte(o.expect(0).stdout), &value))
	return value
}

func TestStatusAndClientsShowSessions(t *testing.T) {
	t.Parallel()
	s := serve(t)
	odd := s.connect(unsafeText, mqtttest.Persistent, mqtttest.User(unsafeText, "secret"), mqtttest.Will(unsafeText, "", 0, nil))
	odd.Subscribe(unsafeText, 1)
	away := s.connect("away", mqtttest.Expiry(7200))
	away.Subscribe("t", 1)
	away.Disconnect()
	plain := s.connect("plain")
	plain.Publish("t", "lost", 0)
	plain.Retain("t", "kept", 1)

	s.operate("status").expect(0, "state ready\n", "connections 2,", "sessions 3\n", "retained 1\n", "queued 1\n", s.addr+", 2 connections")
	if status := decoded[adminapi.Status](s.operate("status", "--json")); !status.Ready || status.Counts.Subscriptions != 2 {
		t.Errorf("%+v", status)
	}
	list := s.operate("clients").expect(0, "\n"+escapedText+" "+escapedText+" connected persistent 5 ", "\naway - offline persistent - - ", "s 1 1 0 0\nplain", "\nplain - connected clean")
	if lines := strings.Count(list.stdout, "\n"); lines != 4 {
		t.Errorf("%d lines", lines)
	}
	for flags, want := range map[string][]string{
		"": {unsafeText, "away", "plain"}, "--state offline": {"away"}, "--search lai": {"plain"}, "--search nobody": nil,
		"--limit 2": {unsafeText, "away", "next away"}, "--after away": {"plain"},
	} {
		if got := idsOf(decoded[adminapi.ClientPage](s.operate("clients", strings.Fields(flags+" --json")...))); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", flags, got, want)
		}
	}
	s.operate("clients", "--limit", "1").expect(0, "there are more")
	s.operate("clients", "away").expect(0, "state offline\n", "(in ", "queued 1;", "dropped 0 since", "not sent offline 1\n", "last disconnect 20", "\nt 1\n")
	s.operate("clients", unsafeText).expect(0, "id "+escapedText+"\n", "\n"+escapedText+" 1\n", "never expires")
	if d := decoded[adminapi.ClientDetail](s.operate("clients", "--json", unsafeText)); d.Subscriptions[0].Filter != unsafeText || d.WillTopic != unsafeText {
		t.Errorf("%+v", d)
	}
	s.operate("clients", unsafeText+"2").expect(1, "has no session")
	s.operate("clients", "away", "--state", "offline").expect(2, "are for the list")
	s.operate("clients", "--state", "asleep").expect(2, "connected, offline")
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

func TestClientsJoinsPages(t *testing.T) {
	t.Parallel()
	s := serve(t)
	want := []string{"a", "b" + strings.Repeat("\x1b", 65534), "c", "d", "e"}
	for _, id := range want {
		s.connect(id)
	}
	r, err := (&remoteFlags{Admin: s.admin, Files: fileFlags{Data: s.data}}).connect()
	must(t, err)
	var text, table bytes.Buffer
	var page adminapi.ClientPage
	must(t, (&clientsCommand{Output: outputFlag{JSON: true}}).list(t.Context(), r, &text, 2))
	must(t, (&clientsCommand{}).list(t.Context(), r, &table, 2))
	must(t, json.Unmarshal(text.Bytes(), &page))
	if lines := strings.Split(table.String(), "\n"); !slices.Equal(idsOf(page), want) || len(lines) != 7 || len(lines[1]) > 200 {
		t.Errorf("%.20q\n%.200q", idsOf(page), lines)
	}
}

func TestKick(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		s := serve(t)
		c := s.connect(unsafeText, mqtttest.Persistent)
		s.operate("kick", unsafeText).expect(0, "disconnected "+escapedText+"\n")
		c.ExpectEnd("DISCONNECT 0x98")
		s.operate("kick", unsafeText).expect(1, "has no connection")
		s.operate("clients").expect(0, "offline")
		result := decoded[map[string]any](s.operate("kick", "--delete-session", "--json", unsafeText))
		if result["id"] != unsafeText || result["session_deleted"] != true {
			t.Error(result)
		}
		s.connect(unsafeText, mqtttest.Persistent) // and no session is present
		s.connect("-x")
		s.operate("kick", "--", "-x").expect(0, "disconnected -x\n")
	})
}

// startTrace starts a trace. await reads on to a line that has all the parts.
func (s *server) startTrace(args ...string) (cmd *exec.Cmd, await func(parts ...string) string) {
	cmd = s.command("trace", args...)
	stdout, err := cmd.StdoutPipe()
	must(s.t, err)
	must(s.t, cmd.Start())
	lines := bufio.NewScanner(stdout)
	await = func(parts ...string) string {
		s.t.Helper()
		for lines.Scan() {
			checkPrintable(s.t, lines.Text())
			if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(lines.Text(), part) }) {
				return lines.Text()
			}
		}
		s.t.Fatalf("the trace has no line with %q", parts)
		return ""
	}
	await("started")
	return cmd, await
}

func TestTrace(t *testing.T) {
	t.Parallel()
	s := serve(t)
	byClient, awaitText := s.startTrace("--client", unsafeText)
	byTopic, awaitJSON := s.startTrace("--topic", "../#", "--json")
	c := s.connect(unsafeText)
	c.Publish(unsafeText, unsafeText, 1)
	c.Publish("t", "\xff\x1b", 0)
	awaitText("connected", "client="+escapedText)
	awaitText(fmt.Sprintf("received     client=%s topic=%[1]s qos=1 id=1 size=%d payload=%[1]s", escapedText, len(unsafeText)))
	awaitText("routed", "(no subscriber)")
	awaitText(`size=2 base64="/xs="`)
	var e adminapi.TraceEvent
	if must(t, json.Unmarshal([]byte(awaitJSON("received")), &e)); e.Client != unsafeText || e.Topic != unsafeText || e.Message.Payload != unsafeText {
		t.Errorf("%+v", e)
	}
	s.operate("trace").expect(2, "name a --client")
	s.operate("trace", "--topic", "a/#/b").expect(2, "a/#/b")

	must(t, byClient.Process.Signal(os.Interrupt))
	must(t, byClient.Wait())
	s.stop()
	if _ = byTopic.Wait(); byTopic.ProcessState.ExitCode() != 1 {
		t.Errorf("when the broker stopped, the trace ended with %v", byTopic.ProcessState)
	}
}
