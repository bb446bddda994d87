package main

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/weirmq/weir/internal/mqtttest"
)

func TestVersion(t *testing.T) {
	t.Parallel()
	if output, status := execute(t, binary, "version"); status != 0 || !strings.HasPrefix(output, "weir ") {
		t.Errorf("%d: %s", status, output)
	}
}

func TestAFailedStartIsOneLine(t *testing.T) {
	t.Parallel()
	running, newer := serve(t), t.TempDir()
	must(t, os.WriteFile(filepath.Join(newer, "FORMAT"), []byte("weir store format 7\n"), 0o600))
	free := []string{"--listen", "127.0.0.1:0"}
	for want, args := range map[string][]string{
		running.addr + ": address already in use": {"--listen", running.addr},
		"choose another admin address":            append(free, "--admin", running.addr),
		running.data + ": it is locked":           append(free, "--data", running.data),
		"is not writable":                         append(free, "--data", filepath.Join(newer, "FORMAT", "below")),
		"store format 7, which is newer":          append(free, "--data", newer),
		"pass --allow-anonymous":                  {"--listen", "0.0.0.0:0"},
		"config file nowhere.toml: no such file":  {"--config", "nowhere.toml"},
		"--max-inflight: must be at most 32767":   {"--max-inflight", "50000"},
		`"soon" is not a duration`:                {"--max-keepalive", "soon"},
		"(see weir serve --help)":                 {"--lisen", "x"},
	} {
		output, status := execute(t, binary, append([]string{"serve"}, args...)...)
		if status < 1 || strings.Count(output, "\n") != 1 || !strings.Contains(output, want) {
			t.Errorf("want one line with %q, got status %d and:\n%s", want, status, output)
		}
	}
}

func TestSIGTERMTellsClientsAndKeepsTheirState(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		s := serve(t)
		c := s.hello("a", mqtttest.Persistent, mqtttest.Will("t", "gone", 1, nil))
		c.Expect("CONNACK 0x00")
		c.Subscribe("t", 1)
		must(t, s.cmd.Process.Signal(syscall.SIGHUP))
		c.ExpectNothing()
		s.stop() // although the client does not hang up
		c.ExpectEnd("DISCONNECT 0x8B")
		s.start()
		s.hello("a", mqtttest.Persistent).Expect("CONNACK 0x00 present", `PUBLISH t "gone" qos=1 id=1`)
	})
}

func TestTheLogNamesTheClientAndTheCause(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		s := serve(t)
		c := s.hello("sensor\n\u202e17")
		c.Send(mqtttest.Raw{0x30, 3, 0, 1, '#'})
		c.ExpectEnd("CONNACK 0x00", "DISCONNECT 0x90")
		s.stop()
		var line struct{ Client, Cause, Broker string }
		for lines := json.NewDecoder(strings.NewReader(s.log.String())); line.Client == ""; {
			must(t, lines.Decode(&line))
		}
		if line.Client != "sensor\n\u202e17" || !strings.Contains(line.Cause, "wildcard") || strings.Contains(s.log.String(), "\u202e") || line.Broker != c.LocalAddr().String() {
			t.Errorf("%+v", line)
		}
	})
}

func TestHealthChecks(t *testing.T) {
	t.Parallel()
	healthy, full := serve(t), serve(t, "--min-free-disk", "1000000TB")
	for url, want := range map[string]int{healthy.admin + "/readyz": 200, full.admin + "/healthz": 200, full.admin + "/readyz": 503} {
		reply, err := http.Get(url)
		must(t, err)
		if must(t, reply.Body.Close()); reply.StatusCode != want {
			t.Errorf("%s: %s", url, reply.Status)
		}
	}
}

func TestEmptyVariablesAreUnset(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	s.env = []string{"WEIR_MAX_KEEPALIVE="}
	s.start()
	s.hello("a").Expect("CONNACK 0x00")
}
