package e2e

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
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

// clientCommand returns the command for weir pub or weir sub. line is split at spaces, and the arguments in more are not.
func clientCommand(s *Server, line string, more ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(s.T.Context(), mqtttest.Patience)
	s.T.Cleanup(cancel)
	args := append(strings.Fields(line), more...)
	if !strings.Contains(line, "--addr") && !strings.Contains(line, " -h ") {
		args = append(args, "--addr", s.Addr)
	}
	cmd := exec.CommandContext(ctx, Binary(), args...)
	cmd.Env = os.Environ()
	return cmd
}

// mustSucceed runs a command, and returns what it printed.
func mustSucceed(s *Server, cmd *exec.Cmd) string {
	s.T.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		s.T.Fatalf("%q: %v: %s", cmd.Args[1:], err, output)
	}
	return string(output)
}

func expectOutput(s *Server, want, line string, more ...string) {
	s.T.Helper()
	if got := mustSucceed(s, clientCommand(s, line, more...)); got != want {
		s.T.Errorf("weir %s printed %q, want %q", line, got, want)
	}
}

func expectFailure(s *Server, status int, want, line string, more ...string) {
	s.T.Helper()
	cmd := clientCommand(s, line, more...)
	if output, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status || !strings.Contains(string(output), want) {
		s.T.Errorf("weir %s: %v, %q; want status %d and %q", line, cmd.ProcessState, output, status, want)
	}
}

func TestPubPayloads(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	c := s.Connect("watcher")
	c.Subscribe("#", 0)
	host, port, err := net.SplitHostPort(s.Addr)
	Must(t, err)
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
		cmd := clientCommand(s, step.line)
		cmd.Stdin = strings.NewReader(step.stdin)
		mustSucceed(s, cmd)
		c.Receive(strings.Split(step.want, "|")...)
		c.ExpectNothing()
	}
	expectOutput(s, "", "pub kept x -r -q 1")
	expectOutput(s, "kept x\n", "sub kept -v -C 1")
	expectOutput(s, "", "pub kept -r -q 1 -m", "")
	late := s.Connect("late")
	late.Subscribe("#", 0)
	late.ExpectNothing()
}

func TestSubOutput(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	expectOutput(s, "", "pub a\u202e -r -q 1 --user-property k=v -m", "\x1b[2J\n\xff")
	expectOutput(s, `\x1b[2J\n\xff`+"\n", "sub # -C 1")
	expectOutput(s, `a\u202e \x1b[2J\n\xff`+"\n", "sub -t other -t # -C 1 -v")
	expectOutput(s, "\x1b[2J\n\xff", "sub other # -C 1 --raw -N")

	line := mustSucceed(s, clientCommand(s, "sub # -C 1 -q 1 --json"))
	type receivedMessage struct {
		Time           time.Time               `json:"time"`
		Topic          string                  `json:"topic"`
		QoS            int                     `json:"qos"`
		Retain         bool                    `json:"retain"`
		UserProperties []adminapi.UserProperty `json:"user_properties"`
		adminapi.Payload
	}
	var got receivedMessage
	decoder := json.NewDecoder(strings.NewReader(line))
	decoder.DisallowUnknownFields()
	Must(t, decoder.Decode(&got))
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
	s := Serve(t, "--receive-maximum", "3")
	for _, options := range []string{"-q 1 -V 5", "-q 2 -V 5", "-q 2 -V 3.1.1"} {
		id := strings.ReplaceAll(options, " ", "")[1:]
		c := s.Connect(id, mqtttest.Persistent)
		c.Subscribe(id, 2)
		c.Disconnect()
		var lines []string
		for i := range 50 {
			lines = append(lines, fmt.Sprintln(i))
		}
		pub := clientCommand(s, "pub -l "+id+" "+options)
		pub.Stdin = strings.NewReader(strings.Join(lines, ""))
		mustSucceed(s, pub)
		sub := "sub -c -i " + id + " " + id + " " + options
		expectOutput(s, strings.Join(lines[:20], ""), sub+" -C 20")
		expectOutput(s, strings.Join(lines[20:], ""), sub+" -C 30")
	}
}

func TestPubReleasesAPacketIDLeftByAnEarlierRun(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	watcher, earlier := s.Connect("watcher"), s.Connect("p", mqtttest.Persistent)
	watcher.Subscribe("a", 0)
	earlier.Send(earlier.Message("a", "first", 2))
	earlier.Expect("PUBREC 1")
	earlier.Cut()
	expectOutput(s, "", "pub a second -q 2 -c -i p")
	watcher.Receive(`a "first"`, `a "second"`)
}

func TestClientRefusals(t *testing.T) {
	t.Parallel()
	users := testcert.File(t, "users", nil)
	if output, status := Execute(t, Binary(), "passwd", "-b", "--", users, "anna", "-secret"); status != 0 {
		t.Fatal(output)
	}
	s := Serve(t, "--password-file", users, "--acl-file", testcert.File(t, "acl", []byte("user anna\ntopic ok/#\n")),
		"--max-packet-size", "1KiB", "--max-connect-size", "1KiB", "--max-topic-levels", "3")
	const anna = " -u anna -P -secret"
	expectOutput(s, "", "pub ok x -q 1 -u anna --password-file", testcert.File(t, "password", []byte("\ufeff-secret\r\n")))
	fromVariable := clientCommand(s, "pub ok x -q 1 -u anna")
	fromVariable.Env = append(fromVariable.Env, "WEIR_PASSWORD=-secret")
	mustSucceed(s, fromVariable)

	expectFailure(s, 1, "refused the connection: 0x86 bad user name or password", "pub ok x -u anna -P wrong")
	expectFailure(s, 1, "refused the connection: 0x87 not authorized", "sub ok -V 311")
	expectFailure(s, 1, "refused the message: 0x87", "pub no x -q 1"+anna)
	expectFailure(s, 1, "refused the message: 0x87", "pub no x -q 2"+anna)
	expectFailure(s, 1, `refused the filter "no": 0x87`, "sub ok no"+anna)
	expectFailure(s, 1, "ended the connection: 0x90", "pub ok/1/2/3 x"+anna)
	expectFailure(s, 1, "takes at most 1024", "pub ok"+anna, strings.Repeat("x", 2000))
	expectFailure(s, 1, "closed the connection", "pub ok -V 311"+anna, strings.Repeat("x", 2000))
	expectFailure(s, 1, "timed out after 100ms", "sub ok -C 1 -W 100ms"+anna)
}

func TestClientUsage(t *testing.T) {
	t.Parallel()
	s := &Server{T: t, Addr: "unix://" + t.TempDir() + "/none"}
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
		expectFailure(s, 2, want, line)
	}
	expectFailure(s, 1, "connect to "+s.Addr, "pub a b")
}

func TestSubEnds(t *testing.T) {
	t.Parallel()
	s := Serve(t)
	expectOutput(s, "", "pub a ready -r -q 1")
	start := func() (*exec.Cmd, *strings.Builder) {
		cmd, stderr := clientCommand(s, "sub a"), new(strings.Builder)
		cmd.Stderr = stderr
		stdout, err := cmd.StdoutPipe()
		Must(t, err)
		Must(t, cmd.Start())
		_, err = bufio.NewReader(stdout).ReadString('\n')
		Must(t, err)
		return cmd, stderr
	}
	cmd, _ := start()
	Must(t, cmd.Process.Signal(os.Interrupt))
	Must(t, cmd.Wait())

	cmd, stderr := start()
	s.Stop()
	if err := cmd.Wait(); err == nil || !strings.Contains(stderr.String(), "0x8B server shutting down") {
		t.Errorf("got %v, %q", err, stderr)
	}
}

func TestPubAndSubOverEachTransport(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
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
			s := Serve(t, "--listen", c.listen, "--tls-cert", broker.File(), "--tls-key", broker.KeyFile())
			scheme, _, _ := strings.Cut(c.listen, "://")
			s.Addr = scheme + "://" + s.Addrs[1]
			expectOutput(s, "", "pub a -r -q 2 -f "+file+c.options)
			expectOutput(s, payload, "sub a -q 2 -C 1 -N"+c.options)
			if c.options == mutual {
				expectFailure(s, 1, "unknown authority; give the broker's authority as --ca", "pub a b")
				expectFailure(s, 1, "certificate required", "pub a b"+trust)
				expectFailure(s, 1, "does not match", "pub a b"+trust+" --cert "+device.File()+" --key "+broker.KeyFile())
			}
		}
	})
}
