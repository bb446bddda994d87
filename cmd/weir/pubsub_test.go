package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

// clientCommand prepares weir pub or weir sub. The line is split at spaces; more is not.
func (s *server) clientCommand(line string, more ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(s.t.Context(), mqtttest.Patience)
	s.t.Cleanup(cancel)
	args := append(strings.Fields(line), more...)
	if !strings.Contains(line, "--addr") && !strings.Contains(line, " -h ") {
		args = append(args, "--addr", s.addr)
	}
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env = os.Environ()
	return cmd
}

// mustSucceed runs a command, and returns what it printed.
func (s *server) mustSucceed(cmd *exec.Cmd) string {
	s.t.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		s.t.Fatalf("%q: %v: %s", cmd.Args[1:], err, output)
	}
	return string(output)
}

func (s *server) expectOutput(want, line string, more ...string) {
	s.t.Helper()
	if got := s.mustSucceed(s.clientCommand(line, more...)); got != want {
		s.t.Errorf("weir %s printed %q, want %q", line, got, want)
	}
}

func (s *server) expectFailure(status int, want, line string, more ...string) {
	s.t.Helper()
	cmd := s.clientCommand(line, more...)
	if output, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status || !strings.Contains(string(output), want) {
		s.t.Errorf("weir %s: %v, %q; want status %d and %q", line, cmd.ProcessState, output, status, want)
	}
}

func TestPubPayloads(t *testing.T) {
	t.Parallel()
	s := serve(t)
	c := s.connect("watcher")
	c.Subscribe("#", 0)
	host, port, err := net.SplitHostPort(s.addr)
	must(t, err)
	for _, step := range []struct{ line, stdin, want string }{
		{"pub a,b hello", "", `a,b "hello"`},
		{"pub -h " + host + " -p " + port + " -t a -m -5 -q 1 -V mqttv311", "", `a "-5"`},
		{"pub a -1.5 -q 1", "", `a "-1.5"`},
		{"pub -t a \xff -q 2 -V 3.1", "", `a "\xff"`},
		{"pub a -f " + testcert.File(t, "payload", []byte("\x00\r\n")), "", `a "\x00\r\n"`},
		{"pub a --stdin", "1\n2\n", `a "1\n2\n"`},
		{"pub a --lines", "1\r\n\n3", `a "1"|a ""|a "3"`},
		{"pub a -n --user-property k=v=w --user-property k=,", "", `a "" user:k=v=w user:k=,`},
	} {
		cmd := s.clientCommand(step.line)
		cmd.Stdin = strings.NewReader(step.stdin)
		s.mustSucceed(cmd)
		c.Receive(strings.Split(step.want, "|")...)
		c.ExpectNothing()
	}
	s.expectOutput("", "pub kept x -r -q 1")
	s.expectOutput("kept x\n", "sub kept -v -C 1")
	s.expectOutput("", "pub kept -r -q 1 -m", "")
	late := s.connect("late")
	late.Subscribe("#", 0)
	late.ExpectNothing()
}

func TestSubOutput(t *testing.T) {
	t.Parallel()
	s := serve(t)
	s.expectOutput("", "pub a\u202e -r -q 1 --user-property k=v -m", "\x1b[2J\n\xff")
	s.expectOutput(`\x1b[2J\n\xff`+"\n", "sub # -C 1")
	s.expectOutput(`a\u202e \x1b[2J\n\xff`+"\n", "sub -t other -t # -C 1 -v")
	s.expectOutput("\x1b[2J\n\xff", "sub other # -C 1 --raw -N")

	line := s.mustSucceed(s.clientCommand("sub # -C 1 -q 1 --json"))
	var got receivedMessage
	must(t, json.Unmarshal([]byte(line), &got))
	want := receivedMessage{
		Time: got.Time, Topic: "a\u202e", QoS: 1, Retain: true, UserProperties: []adminapi.UserProperty{{Name: "k", Value: "v"}},
		Payload: adminapi.Payload{Payload: "G1sySgr/", Encoding: "base64", Size: 6},
	}
	if !reflect.DeepEqual(got, want) || got.Time.IsZero() || strings.Contains(line, "\u202e") {
		t.Errorf("got %s, want %+v", line, want)
	}
}

func TestSubTakesOnlyItsCountFromASession(t *testing.T) {
	t.Parallel()
	s := serve(t, "--receive-maximum", "3")
	for _, options := range []string{"-q 1 -V 5", "-q 2 -V 5", "-q 2 -V 3.1.1"} {
		id := strings.ReplaceAll(options, " ", "")[1:]
		c := s.connect(id, mqtttest.Persistent)
		c.Subscribe(id, 2)
		c.Disconnect()
		var lines []string
		for i := range 50 {
			lines = append(lines, fmt.Sprintln(i))
		}
		pub := s.clientCommand("pub -l " + id + " " + options)
		pub.Stdin = strings.NewReader(strings.Join(lines, ""))
		s.mustSucceed(pub)
		sub := "sub -c -i " + id + " " + id + " " + options
		s.expectOutput(strings.Join(lines[:20], ""), sub+" -C 20")
		s.expectOutput(strings.Join(lines[20:], ""), sub+" -C 30")
	}
}

func TestPubReleasesAnIDThatItsSessionHasLeft(t *testing.T) {
	t.Parallel()
	s := serve(t)
	watcher, earlier := s.connect("watcher"), s.connect("p", mqtttest.Persistent)
	watcher.Subscribe("a", 0)
	earlier.Send(earlier.Message("a", "first", 2))
	earlier.Expect("PUBREC 1")
	earlier.Cut()
	s.expectOutput("", "pub a second -q 2 -c -i p")
	watcher.Receive(`a "first"`, `a "second"`)
}

func TestClientRefusals(t *testing.T) {
	t.Parallel()
	users := testcert.File(t, "users", nil)
	if output, status := execute(t, binary, "passwd", "-b", "--", users, "anna", "-secret"); status != 0 {
		t.Fatal(output)
	}
	s := serve(t, "--password-file", users, "--acl-file", testcert.File(t, "acl", []byte("user anna\ntopic ok/#\n")),
		"--max-packet-size", "1KiB", "--max-connect-size", "1KiB", "--max-topic-levels", "3")
	const anna = " -u anna -P -secret"
	s.expectOutput("", "pub ok x -q 1 -u anna --password-file", testcert.File(t, "password", []byte("\ufeff-secret\r\n")))
	fromVariable := s.clientCommand("pub ok x -q 1 -u anna")
	fromVariable.Env = append(fromVariable.Env, "WEIR_PASSWORD=-secret")
	s.mustSucceed(fromVariable)

	s.expectFailure(1, "refused the connection: 0x86 bad user name or password", "pub ok x -u anna -P wrong")
	s.expectFailure(1, "refused the connection: 0x87 not authorized", "sub ok -V 311")
	s.expectFailure(1, "refused the message: 0x87", "pub no x -q 1"+anna)
	s.expectFailure(1, "refused the message: 0x87", "pub no x -q 2"+anna)
	s.expectFailure(1, `refused the filter "no": 0x87`, "sub ok no"+anna)
	s.expectFailure(1, "ended the connection: 0x90", "pub ok/1/2/3 x"+anna)
	s.expectFailure(1, "takes at most 1024", "pub ok"+anna, strings.Repeat("x", 2000))
	s.expectFailure(1, "closed the connection", "pub ok -V 311"+anna, strings.Repeat("x", 2000))
	s.expectFailure(1, "timed out after 100ms", "sub ok -C 1 -W 100ms"+anna)
}

func TestClientUsage(t *testing.T) {
	t.Parallel()
	s := &server{t: t, addr: "unix://" + t.TempDir() + "/none"}
	for line, want := range map[string]string{
		"pub":                                "name a topic",
		"pub a":                              "exactly one way",
		"pub a b -m c":                       "exactly one way",
		"pub a/# b":                          "wildcard",
		"pub a b -q 3":                       "--qos",
		"pub a b -c":                         "needs --client-id",
		"pub a b -V 4":                       "not one of",
		"pub a b -k 20h":                     "up to 65535",
		"pub a b --user-property k":          "NAME=VALUE",
		"pub a b --user-property k=v -V 311": "no user properties",
		"pub a b --ca x":                     "tls:// or wss://",
		"sub":                                "name a topic filter",
		"sub a/#/b":                          "misplaced wildcard",
	} {
		s.expectFailure(2, want, line)
	}
	s.expectFailure(1, "connect to "+s.addr, "pub a b")
}

func TestSubEnds(t *testing.T) {
	t.Parallel()
	s := serve(t)
	s.expectOutput("", "pub a ready -r -q 1")
	start := func() (*exec.Cmd, *strings.Builder) {
		cmd, stderr := s.clientCommand("sub a"), new(strings.Builder)
		cmd.Stderr = stderr
		stdout, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		_, err = bufio.NewReader(stdout).ReadString('\n')
		must(t, err)
		return cmd, stderr
	}
	cmd, _ := start()
	must(t, cmd.Process.Signal(os.Interrupt))
	must(t, cmd.Wait())

	cmd, stderr := start()
	s.stop()
	if err := cmd.Wait(); err == nil || !strings.Contains(stderr.String(), "0x8B server shutting down") {
		t.Errorf("got %v, %q", err, stderr)
	}
}

func TestPubAndSubOverEachTransport(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		ca := testcert.NewCA(t, "ca")
		broker, device := ca.Server(), ca.Client("device")
		trust := " --ca " + ca.File()
		mutual := trust + " --cert " + device.File() + " --key " + device.KeyFile()
		payload := strings.Repeat("0123456789", 20_000)
		file := testcert.File(t, "payload", []byte(payload))
		for _, c := range []struct{ listen, options string }{
			{"unix://" + t.TempDir() + "/s", ""},
			{"ws://127.0.0.1:0", ""},
			{"wss://127.0.0.1:0", trust},
			{"tls://127.0.0.1:0?tls_client_ca=" + ca.File(), mutual},
		} {
			s := serve(t, "--listen", c.listen, "--tls-cert", broker.File(), "--tls-key", broker.KeyFile())
			scheme, _, _ := strings.Cut(c.listen, "://")
			s.addr = scheme + "://" + s.addrs[1]
			s.expectOutput("", "pub a -r -q 2 -f "+file+c.options)
			s.expectOutput(payload, "sub a -q 2 -C 1 -N"+c.options)
			if c.options == mutual {
				s.expectFailure(1, "unknown authority; give the broker's authority as --ca", "pub a b")
				s.expectFailure(1, "certificate required", "pub a b"+trust)
				s.expectFailure(1, "does not match", "pub a b"+trust+" --cert "+device.File()+" --key "+broker.KeyFile())
			}
		}
	})
}
