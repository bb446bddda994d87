package e2e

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
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/testcert"
)

// runWithToken runs a command with a made-up token.
func runWithToken(t *testing.T, admin string, args ...string) Result {
	t.Helper()
	cmd := Command(t, append(args, "--admin", admin)...)
	cmd.Env = append(cmd.Env, "WEIR_ADMIN_TOKEN=sesame")
	o := Run(t, cmd)
	if strings.Contains(o.Stdout+o.Stderr, "sesame") {
		t.Errorf("the token is in the output: %s%s", o.Stdout, o.Stderr)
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
	s := Serve(t)
	runWithToken(t, s.Admin, "status").Expect(1, "does not accept the token from WEIR_ADMIN_TOKEN")
	runWithToken(t, s.Addr, "status").Expect(1, "not Weir's admin port")
	runWithToken(t, strings.Replace(s.Admin, "http", "https", 1), "status").Expect(1, "does not speak TLS")
	config := WriteFile(t, t.TempDir()+"/weir.toml", fmt.Sprintf("admin = %q\ndata = %q\n", s.Admin, s.Data))
	Run(t, Command(t, "status", "--config", config)).Expect(0, "ready")

	silent, err := net.Listen("tcp", UnusedHost()+":0")
	Must(t, err)
	runWithToken(t, silent.Addr().String(), "status", "--timeout", "50ms").Expect(1, "has not answered within 50ms")
	runWithToken(t, silent.Addr().String(), "trace", "--client", "c", "--timeout", "50ms").Expect(1, "has not answered within 50ms")
	Must(t, silent.Close())
	runWithToken(t, silent.Addr().String(), "status").Expect(1, "nothing listens at", "start the broker")

	for _, other := range []string{mockAdmin(t, 200, "text/html", "<p>"), mockAdmin(t, 404, "text/plain", "no"), mockAdmin(t, 200, "application/json", "{}")} {
		for _, command := range []string{
			"status", "clients", "clients c", "kick c", "trace --client c", "reload", "backup b.tar", "connectors", "connectors parked c", "connectors drop c 1",
		} {
			runWithToken(t, other, strings.Fields(command)...).Expect(1, "is not Weir's admin port")
		}
	}
	runWithToken(t, mockAdmin(t, 503, "application/json", `{"error": "a\u001b[2Jb"}`), "status").Expect(1, `weir: a\x1b[2Jb`)
	status := `{"started": "2020-01-01T00:00:00Z", "version": "\u001b", "problem": "\u009b", "listeners": [{"address": "\r"}], "counts": {"incidents": {"\u202e": 1}}}`
	runWithToken(t, mockAdmin(t, 200, "application/json", status), "status").Expect(0, `not ready: \u009b`, `version \x1b`, `listener \r`, `\u202e 1`)
}

func TestTheTokenDoesNotFollowARedirect(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { requests.Add(1) }))
	defer other.Close()
	redirect := httptest.NewServer(http.RedirectHandler(other.URL, http.StatusTemporaryRedirect))
	defer redirect.Close()
	runWithToken(t, redirect.URL, "status").Expect(1, "it redirects")
	if n := requests.Load(); n != 0 {
		t.Errorf("the other server has got %d requests", n)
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
	runWithToken(t, local, "kick", "c", "--admin-ca", ca.File()).Expect(0, "disconnected")
	runWithToken(t, local, "kick", "c").Expect(1, "name its CA with --admin-ca")
	runWithToken(t, local, "kick", "c", "--admin-ca", ca.Server().KeyFile()).Expect(1, "has no PEM certificate")
	runWithToken(t, strings.TrimPrefix(local, "https://"), "kick", "c").Expect(1, "pass --admin "+local)

	// The broker's config file names its certificate, which is issued for a public name and not for the loopback address.
	public := func(c *x509.Certificate) { c.DNSNames, c.IPAddresses = []string{"*.example.test"}, nil }
	cert, data := ca.Server(public), t.TempDir()
	WriteFile(t, data+"/admin-token", "t")
	for served, want := range map[*testcert.Cert]string{cert: "", testcert.NewCA(t, "other").Server(public): "--admin-ca"} {
		admin := strings.Replace(start(served), "127.0.0.1", "0.0.0.0", 1)
		config := WriteFile(t, data+"/weir.toml", fmt.Sprintf("admin = %q\ndata = %q\ntls_cert = %q\n", admin, data, cert.File()))
		Run(t, Command(t, "kick", "c", "--config", config)).Expect(min(len(want), 1), cmp.Or(want, "disconnected"))
	}
}

func TestStatusCheckFailsUnlessTheBrokerIsReady(t *testing.T) {
	t.Parallel()
	const started = `{"started": "2020-01-01T00:00:00Z", `
	runWithToken(t, mockAdmin(t, 200, "application/json", started+`"ready": true}`), "status", "--check").Expect(0, "state ready")
	full := mockAdmin(t, 200, "application/json", started+`"problem": "the disk is nearly full"}`)
	runWithToken(t, full, "status", "--check").Expect(1, "weir: the broker is not ready: the disk is nearly full")
	runWithToken(t, full, "status", "--check", "--json").Expect(1, `"ready": false`)
}
