package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/weirmq/weir/internal/testcert"
)

func TestTheBrokerIsFound(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, folder := range []string{"packaged", "other", "weir-data"} {
		must(t, os.Mkdir(folder, 0o700))
	}
	write(t, "packaged/admin-token", "P\n")
	write(t, "other/admin-token", "\ufeffO\r\n")
	write(t, "etc.toml", "data = 'packaged'\nadmin = '0.0.0.0:1'\nlisten = ['x']\n")
	write(t, "other.toml", "data = 'other'\nadmin = 'https://192.0.2.1:2'\n")
	write(t, "off.toml", "\nadmin = 'off'\n")
	write(t, "wrong.toml", "admin = 9883\n")
	check := func(f remoteFlags, want string) {
		t.Helper()
		e, err := f.locate("etc.toml")
		got := fmt.Sprint(e.url, " ", e.token)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%+v: got %q, want %q", f, got, want)
		}
	}
	check(remoteFlags{}, "http://127.0.0.1:1 P")
	check(remoteFlags{Admin: "localhost:3"}, "http://localhost:3 P")
	check(remoteFlags{TokenFile: "other/admin-token"}, "http://127.0.0.1:1 O")
	check(remoteFlags{Files: fileFlags{Data: "other"}}, "http://127.0.0.1:9883 O")
	check(remoteFlags{Files: fileFlags{Config: "other.toml"}}, "https://192.0.2.1:2 O")
	check(remoteFlags{Admin: "[::]:4", Files: fileFlags{Config: "other.toml", Data: "packaged"}}, "http://127.0.0.1:4 P")
	check(remoteFlags{Admin: ":5"}, "http://127.0.0.1:5 P")
	check(remoteFlags{Admin: "https://example.test/weir", TokenFile: "other/admin-token"}, "https://example.test/weir O")
	check(remoteFlags{Admin: "192.0.2.1:2"}, "name the token for 192.0.2.1:2")
	check(remoteFlags{Files: fileFlags{Config: "off.toml"}}, "off.toml line 2: the admin port is off")
	check(remoteFlags{Files: fileFlags{Config: "wrong.toml"}}, "wrong.toml line 1: admin: write text")
	check(remoteFlags{Files: fileFlags{Data: "nowhere"}}, "no admin token at nowhere/admin-token")
	check(remoteFlags{TokenFile: "etc.toml"}, "does not hold a token")
	check(remoteFlags{Admin: "http://a:secret@localhost:1"}, "takes no user")
	check(remoteFlags{Admin: "localhost:0"}, "no port")
	for _, address := range []string{"9883", "localhost", "tcp://localhost:1", "http://", "localhost:x"} {
		check(remoteFlags{Admin: address}, "is not HOST:PORT")
	}
	write(t, "weir-data/admin-token", "L")
	check(remoteFlags{}, "http://127.0.0.1:9883 L")
	t.Setenv("WEIR_ADMIN_TOKEN", "E")
	check(remoteFlags{Files: fileFlags{Data: "other"}}, "http://127.0.0.1:9883 E")
	check(remoteFlags{TokenFile: "other/admin-token"}, " O")
}

func TestTheDefaultsAreThoseOfServe(t *testing.T) {
	t.Parallel()
	c := new(commands)
	_, err := newParser(c).Parse([]string{"serve"})
	if s := c.Serve.Settings; err != nil || s.Admin != defaultAdminAddress || s.Data != defaultDataFolder {
		t.Error(s.Admin, s.Data, err)
	}
}

// runWithToken runs a command with a made-up token.
func runWithToken(t *testing.T, admin string, args ...string) outcome {
	t.Helper()
	cmd := weirCommand(t, append(args, "--admin", admin)...)
	cmd.Env = append(cmd.Env, "WEIR_ADMIN_TOKEN=sesame")
	o := outcomeOf(t, cmd)
	if strings.Contains(o.stdout+o.stderr, "sesame") {
		t.Errorf("the token is in the output: %s%s", o.stdout, o.stderr)
	}
	return o
}

func mockAdmin(t *testing.T, status int, kind, body string) string {
	mock := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", kind)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}))
	t.Cleanup(mock.Close)
	return mock.URL
}

func TestErrorsSayWhatToDo(t *testing.T) {
	t.Parallel()
	s := serve(t)
	runWithToken(t, s.admin, "status").expect(1, "does not accept the token from WEIR_ADMIN_TOKEN")
	runWithToken(t, s.addr, "status").expect(1, "not Weir's admin port")
	runWithToken(t, strings.Replace(s.admin, "http", "https", 1), "status").expect(1, "does not speak TLS")
	config := write(t, t.TempDir()+"/weir.toml", fmt.Sprintf("admin = %q\ndata = %q\n", s.admin, s.data))
	outcomeOf(t, weirCommand(t, "status", "--config", config)).expect(0, "ready")

	silent, err := net.Listen("tcp", unusedHost()+":0")
	must(t, err)
	runWithToken(t, silent.Addr().String(), "status", "--timeout", "50ms").expect(1, "has not answered within 50ms")
	runWithToken(t, silent.Addr().String(), "trace", "--client", "c", "--timeout", "50ms").expect(1, "has not answered within 50ms")
	must(t, silent.Close())
	runWithToken(t, silent.Addr().String(), "status").expect(1, "nothing listens at", "start the broker")

	for _, other := range []string{mockAdmin(t, 200, "text/html", "<p>"), mockAdmin(t, 404, "text/plain", "no"), mockAdmin(t, 200, "application/json", "{}")} {
		for _, command := range []string{"status", "clients", "clients c", "kick c", "trace --client c", "reload", "backup b.tar"} {
			runWithToken(t, other, strings.Fields(command)...).expect(1, "is not Weir's admin port")
		}
	}
	runWithToken(t, mockAdmin(t, 503, "application/json", `{"error": "a\u001b[2Jb"}`), "status").expect(1, `weir: a\x1b[2Jb`)
	status := `{"started": "2020-01-01T00:00:00Z", "version": "\u001b", "problem": "\u009b", "listeners": [{"address": "\r"}], "counts": {"incidents": {"\u202e": 1}}}`
	runWithToken(t, mockAdmin(t, 200, "application/json", status), "status").expect(0, `not ready: \u009b`, `version \x1b`, `listener \r`, `\u202e 1`)
}

func TestTheTokenIsNotSentOn(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { requests.Add(1) }))
	defer other.Close()
	redirect := httptest.NewServer(http.RedirectHandler(other.URL, http.StatusTemporaryRedirect))
	defer redirect.Close()
	runWithToken(t, redirect.URL, "status").expect(1, "it redirects")
	r, err := (&remoteFlags{Admin: other.URL, TokenFile: write(t, t.TempDir()+"/token", "t")}).connect()
	if err != nil || r.transport.Proxy != nil || requests.Load() != 0 {
		t.Error(err, requests.Load())
	}
}

func TestAdminOverTLS(t *testing.T) {
	t.Parallel()
	ca := testcert.NewCA(t, "operations")
	start := func(cert *testcert.Cert) string {
		mock := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }))
		mock.TLS, mock.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{cert.TLS()}}, log.New(io.Discard, "", 0)
		mock.StartTLS()
		t.Cleanup(mock.Close)
		return mock.URL
	}
	local := start(ca.Server())
	runWithToken(t, local, "kick", "c", "--admin-ca", ca.File()).expect(0, "disconnected")
	runWithToken(t, local, "kick", "c").expect(1, "name its CA with --admin-ca")
	runWithToken(t, local, "kick", "c", "--admin-ca", ca.Server().KeyFile()).expect(1, "has no PEM certificate")
	runWithToken(t, strings.TrimPrefix(local, "https://"), "kick", "c").expect(1, "pass --admin "+local)

	// The broker's config file names its certificate, which is for a public name.
	public := func(c *x509.Certificate) { c.DNSNames, c.IPAddresses = []string{"*.example.test"}, nil }
	cert, data := ca.Server(public), t.TempDir()
	write(t, data+"/admin-token", "t")
	for served, want := range map[*testcert.Cert]string{cert: "", testcert.NewCA(t, "other").Server(public): "--admin-ca"} {
		admin := strings.Replace(start(served), "127.0.0.1", "0.0.0.0", 1)
		config := write(t, data+"/weir.toml", fmt.Sprintf("admin = %q\ndata = %q\ntls_cert = %q\n", admin, data, cert.File()))
		outcomeOf(t, weirCommand(t, "kick", "c", "--config", config)).expect(min(len(want), 1), cmp.Or(want, "disconnected"))
	}
}
