package httpsink

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
)

func TestWrongSettings(t *testing.T) {
	const url = "http://localhost/hunter2"
	type headers = map[string]string
	for _, c := range []struct {
		config Config
		field  string
	}{
		{Config{}, "URL"},
		{Config{URL: "ftp://localhost/hunter2"}, "URL"},
		{Config{URL: "http:///hunter2"}, "URL"},
		{Config{URL: "http://u:hunter2/x@localhost"}, "URL"},
		{Config{URL: "http://localhost:70000/hunter2"}, "URL"},
		{Config{URL: url + "%zz"}, "URL"},
		{Config{URL: url + "?a=b c"}, "URL"},
		{Config{URL: url + "?a=b#c"}, "URL"},
		{Config{URL: url, TLS: &tls.Config{}}, "TLS"},
		{Config{URL: url, Headers: headers{"Key: hunter2": ""}}, "Headers"},
		{Config{URL: url, Headers: headers{"": "hunter2"}}, "Headers"},
		{Config{URL: url, Headers: headers{"Key": "hunter2\r\nOther: 1"}}, "Headers"},
		{Config{URL: url, Headers: headers{"Key": "hunter2", "key": "hunter2"}}, "Headers"},
		{Config{URL: url, Headers: headers{"content-length": "1"}}, "Headers"},
		{Config{URL: "http://u:hunter2@localhost", Headers: headers{"authorization": "hunter2"}}, "Headers"},
	} {
		_, err := New(c.config)
		if e, ok := errors.AsType[*core.SettingError](err); !ok || e.Field != c.field || strings.Contains(e.Problem, "hunter2") {
			t.Errorf("%+v: got %v, want an error for %s without the secret", c.config, err, c.field)
		}
	}
}

func TestNoErrorShowsASecret(t *testing.T) {
	// Every secret begins with "zq". The server repeats the one that the test has chosen.
	echoes := make(chan string, 1)
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		echo := strings.ReplaceAll(<-echoes, "BASIC", strings.TrimPrefix(r.Header.Get("Authorization"), "Basic "))
		if raw, found := strings.CutPrefix(echo, "raw "); found {
			_, _ = io.Copy(io.Discard, r.Body)
			conn, _, _ := http.NewResponseController(w).Hijack()
			fmt.Fprint(conn, raw)
			conn.Close()
			return
		}
		http.Error(w, echo, http.StatusBadRequest)
	})
	s := newSink(t, Config{
		URL:     strings.Replace(server.URL, "//", "//zquser:zqpass@", 1) + "/v1/zqpath?v=1&k=zq%2Bquery",
		Headers: map[string]string{"Key": "Bearer zq<token>"},
	})
	if _, target := s.Describe(); target != server.URL {
		t.Errorf("the target is %s", target)
	}
	padding := strings.Repeat("x", maxExcerpt-3)
	for echo, want := range map[string]string{
		"no /v1/zqpath?v=1&k=zq%2Bquery here":            ": no ***?*** here",
		"zqpath, zq+query, zquser, zqpass, BASIC":        ": ***, ***, ***, ***, ***",
		`zq<token> zq&lt;token&gt; zq\u003ctoken\u003e.`: ": *** *** ***.",
		"line 1\r\n\x1b[2J\xff":                          `: line 1 \x1b[2J?`,
		padding + "zqpass":                               "xxx***...",

		"raw zqpath\r\n\r\n": `malformed HTTP response "***"`,
		"raw HTTP/1.1 400 zqpath\r\nContent-Length: 9\r\n\r\nzqpa": "HTTP 400 Bad Request",
	} {
		echoes <- echo
		if err := open(t, s).Write(t.Context(), oneMessage); err == nil || !strings.HasSuffix(err.Error(), want) || strings.Contains(err.Error(), "zq") {
			t.Errorf("%q: got %v, want it to end in %s", echo, err, want)
		}
	}
	server.Close()
	if err := open(t, s).Write(t.Context(), oneMessage); kindOf(err) != "outage" || strings.Contains(err.Error(), "zq") {
		t.Errorf("with the server down: %v", err)
	}
}
