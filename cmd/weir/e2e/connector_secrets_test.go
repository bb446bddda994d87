package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestConnectorsLogNoSecret(t *testing.T) {
	t.Parallel()
	const secret = "hunter2"
	// This server quotes the request in its error, as some real servers do. It answers 400 if the path ends in that, and otherwise 403.
	quoting := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		status := http.StatusForbidden
		if strings.HasSuffix(r.URL.Path, "/400") {
			status = http.StatusBadRequest
		}
		http.Error(w, fmt.Sprintf("cannot POST %s with %s", r.URL, r.Header.Get("Authorization")), status)
	}))
	t.Cleanup(quoting.Close)
	users := tempFile(t, "users", "")
	addUser(t, users, "edge")
	hub, closed := startWeir(t, "", "--password-file", users), FreeAddress(t)
	file := tempFile(t, "secret", secret+"-file\n")
	passwordFile, headerFile := keyLine("password_file", file), "header_files = { "+keyLine("Authorization", file)+" }"
	const path, query = "/hooks/" + secret + "-path", "?token=" + secret + "-query"
	bridge := func(name, url string) string {
		section := bridgeSection(url, `username = "edge"`, passwordFile, routeSection("out", "t/#", 1))
		return strings.Replace(section, `"hub"`, `"`+name+`"`, 1)
	}
	failing := map[string]string{
		"refused":      bridge("refused", "tcp://"+hub.address),
		"no-upgrade":   bridge("no-upgrade", "ws://"+quoting.Listener.Addr().String()+"/mqtt"+query),
		"ws-closed":    bridge("ws-closed", "ws://"+closed+"/mqtt"+query),
		"pg-url":       sinkSection("pg-url", "postgres://weir:"+secret+"-url@"+closed+"/iot"),
		"pg-query":     sinkSection("pg-query", "postgres://weir@"+closed+"/iot?password="+secret+"-query"),
		"pg-file":      sinkSection("pg-file", "postgres://weir@"+closed+"/iot", passwordFile),
		"kafka":        sinkSection("kafka", "kafka://"+closed+"/events", `username = "weir"`, `sasl = "plain"`, passwordFile),
		"http-closed":  sinkSection("http-closed", "http://"+closed+path+query, headerFile),
		"http-refused": sinkSection("http-refused", quoting.URL+path+"/403"+query, headerFile),
	}
	config := sinkSection("http-parks", quoting.URL+path+"/400"+query, headerFile)
	for _, section := range failing {
		config += section
	}
	w := startWeir(t, config, "--log-level", "debug")
	w.connect("p").Publish("t/a", "1", 1)
	for name := range failing {
		w.awaitConnectorLines(1, name, logDown)
	}
	w.expectParked("cannot POST")

	WriteFile(t, w.configFile, sinkSection("wrong", "postgres://weir:"+secret+"-url@"+closed+":port/iot"))
	reload := w.RunCommand("reload").Expect(1, "line 3")
	metrics, err := w.Request(&http.Client{Timeout: Patience}, "GET", "/metrics", "")
	Must(t, err)
	outputs := []string{reload.Stdout, reload.Stderr, metrics}
	for _, command := range []string{"status", "clients", "connectors"} {
		outputs = append(outputs, w.RunCommand(command, "--json").Expect(0).Stdout)
	}
	w.reconfigure("")
	w.Stop()
	for line := range strings.Lines(strings.Join(append(outputs, w.Log()), "\n")) {
		if strings.Contains(line, secret) {
			t.Errorf("a secret is in %s", line)
		}
	}
}
