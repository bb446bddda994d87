package admin_test

import (
	"bytes"
	"compress/gzip"
	"crypto/tls"
	"encoding/base64"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/admin"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/testcert"
)

func basic(password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte("weir:"+password))
}

func TestNothingButThePublicRoutesAnswersWithoutTheToken(t *testing.T) {
	w := start(t, setup{})
	lines := []string{"GET /api", "GET /api/v2/status", "GET /api//v1/status", "GET /%61pi/v1/status", "OPTIONS /api/v1/publish", "GET /debug/vars"}
	for _, route := range admin.Routes() {
		line := route.Method + " " + strings.Replace(route.Path, "{name}", "heap", 1)
		if !route.Public {
			lines = append(lines, line)
			continue
		}
		r := w.request(line, "")
		r.Header.Del("Authorization")
		same(t, line, w.do(r).status, 200)
	}
	for _, line := range lines {
		for _, header := range []string{"", "Bearer", "Bearer " + w.token[1:], "Bearer " + w.token + "0", w.token, "Token " + w.token, basic(""), basic("wrong")} {
			r := w.request(line+query("token", w.token, "access_token", w.token), "")
			r.Header.Set("Authorization", header)
			r.AddCookie(&http.Cookie{Name: "token", Value: w.token})
			got := w.do(r)
			same(t, line+" with "+header, got.status, 401)
			same(t, "the challenge", got.header.Get("WWW-Authenticate"), `Bearer realm="weir"`)
		}
	}
}

func TestOnlyProfilesTakeTheTokenAsAPassword(t *testing.T) {
	w := start(t, setup{})
	for line, want := range map[string]int{"GET /debug/pprof/heap": 200, "GET /api/v1/status": 401, "GET /debug/pprof/../../api/v1/status": 404} {
		r := w.request(line, "")
		r.Header.Del("Authorization")
		r.URL.User = url.UserPassword("", w.token)
		same(t, line, w.do(r).status, want)
	}
	r := w.request("GET /api/v1/status", "")
	r.Header.Set("Authorization", "bearer  "+w.token)
	same(t, "a scheme in lower case", w.do(r).status, 200)
}

func TestBadRequests(t *testing.T) {
	w := start(t, setup{})
	w.refused(404, "GET /api/v1/nothing", "", "no route")
	w.refused(404, "GET /api/v1/status/", "", "no route")
	w.refused(405, "GET /api/v1/client/kick?id=a", "", "takes POST, not GET")
	same(t, "Allow", w.expect(405, "PUT /api/v1/client", "").header.Get("Allow"), "GET, DELETE")
	for line, why := range map[string]string{
		"GET /api/v1/status?x=1":                       "takes none",
		"GET /api/v1/clients?serach=a":                 `no parameter "serach"; this route takes search,`,
		"DELETE /api/v1/client?id=a&id=b":              "given 2 times",
		"GET /api/v1/clients?search=%zz":               "malformed",
		"GET /api/v1/clients?search=a;b":               "malformed",
		"GET /api/v1/clients?state=gone":               "connected or offline",
		"GET /api/v1/clients?limit=0":                  "from 1 to",
		"GET /api/v1/clients?limit=ten":                "whole number",
		"GET /api/v1/history?since=yesterday":          "must be a time",
		"GET /api/v1/retained?filter=a/%23/b":          "misplaced wildcard",
		"GET /api/v1/retained?filter=%ff":              "not UTF-8",
		"GET /api/v1/retained/tree?prefix=a":           `as in "a/"`,
		"GET /api/v1/retained/tree?prefix=%2B/":        "wildcard",
		"GET /api/v1/retained/tree?prefix=a/&from=b/c": "same prefix",
		"DELETE /api/v1/retained":                      "either topic or filter",
		"DELETE /api/v1/retained?filter=":              "either topic or filter",
		"DELETE /api/v1/retained?topic=a&filter=b":     "either topic or filter",
		"DELETE /api/v1/retained?topic=%23":            "wildcard",
		"GET /api/v1/trace":                            "client, filter or both",
		"GET /api/v1/trace?filter=$share/g/t":          `write "t"`,
	} {
		w.refused(400, line, "", why)
	}
	long := w.request("GET /healthz", "")
	long.Header.Set("Padding", strings.Repeat("x", 300<<10))
	response, err := w.http.Do(long)
	must(t, err)
	must(t, response.Body.Close())
	same(t, "an oversized header", response.StatusCode, 431)
}

func TestHealthChecks(t *testing.T) {
	limits := core.DefaultLimits()
	limits.MinFreeDisk = 1 << 60
	healthy, full := start(t, setup{}), start(t, setup{Config: core.Config{Limits: &limits}})
	same(t, "ready", string(healthy.expect(200, "GET /readyz", "").body), "ok\n")
	healthy.expect(200, "HEAD /healthz", "")
	same(t, "alive", string(full.expect(200, "GET /healthz", "").body), "ok\n")
	same(t, "not ready", string(full.expect(503, "GET /readyz", "").body), "the disk is nearly full\n")
	if s := fetch[adminapi.Status](full, "GET /api/v1/status"); s.Ready || s.Problem != "the disk is nearly full" {
		t.Errorf("%+v", s)
	}
	full.refused(503, "POST /api/v1/publish", `{"topic": "t", "payload": "x", "retain": true}`, "disk")
	full.expect(204, "POST /api/v1/publish", `{"topic": "t", "retain": true}`)
	full.refused(503, "GET /api/v1/backup", "", "disk")
}

func TestProfiles(t *testing.T) {
	w := start(t, setup{})
	for target := range strings.Lines(string(w.expect(200, "GET /debug/pprof/", "").body)) {
		target = strings.Replace(strings.TrimSpace(target), "=30", "=1", 1)
		body := w.expect(200, "GET "+target, "").body
		if !strings.Contains(target, "/trace") {
			unzipped, err := gzip.NewReader(bytes.NewReader(body))
			must(t, err)
			body, err = io.ReadAll(unzipped)
			must(t, err)
		}
		if len(body) == 0 {
			t.Errorf("%s is empty", target)
		}
	}
	if text := w.expect(200, "GET /debug/pprof/goroutine?debug=1&gc=1", "").body; !bytes.Contains(text, []byte("(*sampler).run")) {
		t.Errorf("the goroutines are %s", text)
	}
	w.refused(404, "GET /debug/pprof/cmdline", "", "no profile")
	if _, pattern := http.DefaultServeMux.Handler(w.request("GET /debug/pprof/cmdline", "")); pattern != "" {
		t.Errorf("a program that embeds the broker would serve %s", pattern)
	}
}

func TestTLS(t *testing.T) {
	ca := testcert.NewCA(t, "ca")
	cert := ca.Server().TLS()
	shared := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return &tls.Config{Certificates: []tls.Certificate{cert}, NextProtos: []string{"h2", "mqtt"}}, nil
	}}
	w := start(t, setup{admin: core.AdminConfig{TLS: shared}})
	w.url = strings.Replace(w.url, "http:", "https:", 1)
	w.http.Transport = &http.Transport{TLSClientConfig: ca.ClientConfig(nil), ForceAttemptHTTP2: true}
	same(t, "ready", fetch[adminapi.Status](w, "GET /api/v1/status").Ready, true)
}
