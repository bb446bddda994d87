package e2e

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

func TestVersion(t *testing.T) {
	t.Parallel()
	if output, status := Execute(t, Binary(), "version"); status != 0 || !strings.HasPrefix(output, "weir ") {
		t.Errorf("%d: %s", status, output)
	}
}

func TestAFailedStartIsOneLine(t *testing.T) {
	t.Parallel()
	running, newer := Serve(t), t.TempDir()
	Must(t, os.WriteFile(filepath.Join(newer, "FORMAT"), []byte("weir store format 7\n"), 0o600))
	free := []string{"--listen", "127.0.0.1:0"}
	for want, args := range map[string][]string{
		running.Addr + ": address already in use": {"--listen", running.Addr},
		"choose another admin address":            append(free, "--admin", running.Addr),
		running.Data + ": it is locked":           append(free, "--data", running.Data),
		"is not writable":                         append(free, "--data", filepath.Join(newer, "FORMAT", "below")),
		"store format 7, which is newer":          append(free, "--data", newer),
		"pass --allow-anonymous":                  {"--listen", "0.0.0.0:0"},
		"config file nowhere.toml: no such file":  {"--config", "nowhere.toml"},
		"--max-inflight: must be at most 32767":   {"--max-inflight", "50000"},
		`"soon" is not a duration`:                {"--max-keepalive", "soon"},
		"(see weir serve --help)":                 {"--lisen", "x"},
	} {
		output, status := Execute(t, Binary(), append([]string{"serve"}, args...)...)
		if status < 1 || strings.Count(output, "\n") != 1 || !strings.Contains(output, want) {
			t.Errorf("want one line with %q, got status %d and:\n%s", want, status, output)
		}
	}
}

func TestSIGTERMTellsClientsAndKeepsTheirState(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t)
		c := s.SendConnect("a", mqtttest.Persistent, mqtttest.Will("t", "gone", 1, nil))
		c.Expect("CONNACK 0x00")
		c.Subscribe("t", 1)
		Must(t, s.Cmd.Process.Signal(syscall.SIGHUP))
		c.ExpectNothing()
		s.Stop() // the broker must not wait for the client to close its connection
		c.ExpectEnd("DISCONNECT 0x8B")
		s.Start()
		s.SendConnect("a", mqtttest.Persistent).Expect("CONNACK 0x00 present", `PUBLISH t "gone" qos=1 id=1`)
	})
}

func TestTheLogNamesTheClientAndTheCause(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t)
		c := s.SendConnect("sensor\n\u202e17")
		c.Send(mqtttest.Raw{0x30, 3, 0, 1, '#'})
		c.ExpectEnd("CONNACK 0x00", "DISCONNECT 0x90")
		s.Stop()
		var line struct{ Client, Cause, Remote string }
		for lines := json.NewDecoder(strings.NewReader(s.Log())); line.Client == ""; {
			Must(t, lines.Decode(&line))
		}
		if line.Client != "sensor\n\u202e17" || !strings.Contains(line.Cause, "wildcard") || strings.Contains(s.Log(), "\u202e") || line.Remote != c.LocalAddr().String() {
			t.Errorf("%+v", line)
		}
	})
}

func TestHealthChecks(t *testing.T) {
	t.Parallel()
	healthy, full := Serve(t), Serve(t, "--min-free-disk", "1000000TB")
	for url, want := range map[string]int{healthy.Admin + "/readyz": 200, full.Admin + "/healthz": 200, full.Admin + "/readyz": 503} {
		reply, err := http.Get(url)
		Must(t, err)
		Must(t, reply.Body.Close())
		if reply.StatusCode != want {
			t.Errorf("%s: %s", url, reply.Status)
		}
	}
}

func TestEmptyVariablesAreUnset(t *testing.T) {
	t.Parallel()
	s := NewServer(t)
	s.Env = []string{"WEIR_MAX_KEEPALIVE="}
	s.Start()
	s.SendConnect("a").Expect("CONNACK 0x00")
}
