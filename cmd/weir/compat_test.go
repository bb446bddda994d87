package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

// Every release must pass the Compat tests as they stand; see testdata/compat/README.md.

const compatDir = "testdata/compat"

func TestCompatFixturesAreUnchanged(t *testing.T) {
	for root, want := range map[string]string{
		"backup.tar": "d348a1a957ea8798fe37869dd5c71c09e5e0056815ca40828724b290e0e57e62",
		"config":     "09bf19aec98353e18eaa2455f6f3eb2123b2ef87ccf28c9a36ac7bff150af08c",
		"data":       "cd4a671703560b077d98c10216a6c862bf44144de9fb51d6d9c94074f41e020d",
		"names.txt":  "07e797f7ce4077b3e10b9dc366c0d1e45b9b5464a803baedc8e151360023543f",
	} {
		files, sum := os.DirFS(compatDir), sha256.New()
		must(t, fs.WalkDir(files, root, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			content, err := fs.ReadFile(files, path)
			fmt.Fprintf(sum, "%x  %s\n", sha256.Sum256(content), path)
			return err
		}))
		if got := fmt.Sprintf("%x", sum.Sum(nil)); got != want {
			t.Errorf("%s/%s has the checksum %s; put it back as it was", compatDir, root, got)
		}
	}
}

func TestCompatConfigFile(t *testing.T) {
	dir, ca := compatCopy(t, "config"), testcert.NewCA(t, "compat")
	cert := ca.Server()
	for name, content := range map[string][]byte{"cert.pem": cert.PEM(), "key.pem": cert.KeyPEM(), "ca.pem": ca.PEM(), "crl.pem": ca.CRL()} {
		write(t, filepath.Join(dir, name), string(content))
	}
	token := compatToken(t, `{"name":"dora","iss":"https://id.example.com","aud":"weir","publish":"%u"}`)
	t.Chdir(dir)
	for _, file := range []string{"weir.toml", "jwt-key.toml", "jwks.toml"} {
		cmd := weirCommand(t, "config", "check", file)
		cmd.Dir = dir
		outcomeOf(t, cmd).expect(0)
	}

	s := serve(t, "--config", "weir.toml", "--listen", "tls://127.0.0.1:0")
	anna := s.hello("anna", compatAnna, Persistent)
	connack := anna.Expect("CONNACK 0x00").Properties
	for id, want := range map[mqtt.PropertyID]uint32{mqtt.MaximumPacketSize: 1 << 20, mqtt.ServerKeepAlive: 300, mqtt.TopicAliasMaximum: 16, mqtt.ReceiveMaximum: 50} {
		if got := connack.Int(id, 0); got != want {
			t.Errorf("property 0x%02X of the CONNACK is %d, not %d", uint8(id), got, want)
		}
	}
	anna.Subscribe("dora", 0)
	anna.Subscribe("own/#", 0)
	anna.Send(&mqtt.Subscribe{ID: 9, Subscriptions: []mqtt.Subscription{{Filter: "third"}}}, anna.Message("vault/x", "", 1))
	anna.Expect("SUBACK 0x97", "PUBACK * 0x80")
	s.connect("dora", token).Publish("dora", "token", 1)
	s.connect("c", User("carl", "carl-secret")).Publish("own/carl/c", "password", 1)
	certified := s.helloTLS(1, ca.ClientConfig(ca.Client("erik")), "e")
	certified.Expect("CONNACK 0x00")
	certified.Publish("own/erik/e", "certificate", 1)
	anna.Receive(`dora "token"`, `own/carl/c "password"`, `own/erik/e "certificate"`)
	anna.Disconnect()

	s.hello("anna", compatBob, Persistent).Expect("CONNACK 0x00") // which replaces her session
	s.connect("anonymous").Subscribe("news/#", 0)
	s.hello("bob", User("bob", "wrong")).Expect("CONNACK 0x86")
	s.hello(strings.Repeat("x", 33)).Expect("CONNACK 0x85")
}

// compatNames returns what follows a kind in the lines of names.txt.
func compatNames(t *testing.T, kind string) (names []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(compatDir, "names.txt"))
	must(t, err)
	for line := range strings.Lines(string(text)) {
		if name, ok := strings.CutPrefix(strings.TrimSpace(line), kind+" "); ok {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		t.Fatalf("names.txt has no %s", kind)
	}
	return names
}

func TestCompatFlags(t *testing.T) {
	for _, line := range compatNames(t, "command") {
		command, names, _ := strings.Cut(line, ":")
		help := outcomeOf(t, weirCommand(t, append(strings.Fields(command), "--help")...)).expect(0, "weir "+command).stdout
		for name := range strings.FieldsSeq(names) {
			// A flag stands at the start of its line, perhaps after its short form. A variable ends a flag's text.
			if !regexp.MustCompile(`(?m)(^ {1,6}(-\w, )?|\$)` + regexp.QuoteMeta(strings.TrimPrefix(name, "$")) + `([=,) ]|$)`).MatchString(help) {
				t.Errorf("weir %s has lost %s", command, name)
			}
		}
	}
	for _, line := range compatNames(t, "alias") { // which the help does not list
		outcomeOf(t, weirCommand(t, append(strings.Fields(line), "--help")...)).expect(0)
	}
}

func TestCompatRoutesAndMetrics(t *testing.T) {
	s := serve(t, "--plugin", goPlugin(t, "../../sdk/examples/ratelimit", "ratelimit")+",limit=1,window=1h")
	c := s.connect("c", Persistent)
	c.Retain("t", "kept", 1)
	c.Send(c.Message("t", "beyond the limit", 1))
	c.Expect("PUBACK * 0x97")
	token, err := os.ReadFile(filepath.Join(s.data, "admin-token"))
	must(t, err)
	call := func(method, target, body string) *http.Response {
		request, err := http.NewRequestWithContext(t.Context(), method, s.admin+target, strings.NewReader(body))
		must(t, err)
		request.Header = http.Header{"Authorization": {"Bearer " + strings.TrimSpace(string(token))}, "Content-Type": {"application/json"}}
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		if response.StatusCode/100 != 2 {
			t.Errorf("%s %s: %s", method, target, response.Status)
		}
		return response
	}
	for _, line := range compatNames(t, "route") {
		parts := append(strings.SplitN(line, " ", 3), "")
		must(t, call(parts[0], parts[1], parts[2]).Body.Close())
	}

	response := call("GET", "/metrics", "")
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	must(t, err)
	for _, line := range compatNames(t, "metric") {
		fields := strings.Fields(line)
		patterns := []string{"# TYPE " + fields[0] + " " + fields[1]}
		for _, label := range fields[2:] {
			patterns = append(patterns, fields[0]+`(_count)?\{(.*,)?`+label)
		}
		for _, pattern := range patterns {
			if !regexp.MustCompile(`(?m)^` + pattern + `\b`).Match(metrics) {
				t.Errorf("the metrics have no line like %s", pattern)
			}
		}
	}
	for _, name := range compatNames(t, "incident") {
		if !strings.Contains(string(metrics), `weir_incidents_total{incident="`+name+`"}`) {
			t.Errorf("the metrics have lost the incident %s", name)
		}
	}
}
