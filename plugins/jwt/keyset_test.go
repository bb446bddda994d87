package jwt

import (
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lestrrat-go/jwx/v3/jwa"
	"github.com/lestrrat-go/jwx/v3/jwk"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func entry(private crypto.Signer, id string, more ...string) string {
	public := got(json.Marshal(got(jwk.Import(private.Public()))))
	return "{" + strings.Join(append(more, fmt.Sprintf(`"kid":%q`, id), string(public[1:])), ",")
}

func keySetOf(entries ...string) string { return `{"keys":[` + strings.Join(entries, ",") + `]}` }

func tokenOf(private crypto.Signer, id string) string {
	return sign(jwa.ES256(), private, anna, "kid", id)
}

type issuer struct {
	*httptest.Server
	body     atomic.Value
	requests atomic.Int32
}

func serveKeys(t *testing.T, body string) *issuer {
	i := new(issuer)
	i.body.Store(body)
	i.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		i.requests.Add(1)
		switch r.URL.Path {
		case "/":
			fmt.Fprint(w, i.body.Load())
		case "/moved":
			http.Redirect(w, r, "/", http.StatusFound)
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case "/huge":
			fmt.Fprint(w, i.body.Load(), strings.Repeat(" ", 1<<20))
		case "/drop":
			panic(http.ErrAbortHandler)
		default:
			http.NotFound(w, r)
		}
	}))
	t.Cleanup(i.Close)
	return i
}

// expectTryLater checks for a denial with 0x88. An error would count as a failure of the plugin.
func expectTryLater(t *testing.T, p plugins.Plugin, token string) {
	t.Helper()
	c := ask(p, hook.Client{}, hook.Login{Password: []byte(token)})
	if c.Err != nil || c.Verdict.Decision != hook.Denied || c.Verdict.Code != 0x88 {
		t.Errorf("got %v, %v; want a denial with 0x88", c.Verdict, c.Err)
	}
}

// synctest also fails the test if Close leaves the goroutine running.
func TestRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		chain := plugins.NewChain(slog.New(slog.NewTextHandler(&log, nil)))
		path := write(t, keySetOf(entry(firstKey, "1")))
		p := got(New(t.Context(), Options{JWKS: path, Algorithm: "ES256"}, chain.Host("jwt", plugins.HostOptions{})))
		defer p.Close()
		elapse := func(d time.Duration) {
			time.Sleep(d)
			synctest.Wait()
		}
		first, second := tokenOf(firstKey, "1"), tokenOf(secondKey, "2")
		expect(t, p, first, "")
		expect(t, p, second, `no ES256 key with the token's key id "2"`)

		rewrite(t, path, keySetOf(entry(firstKey, "1"), entry(secondKey, "2")))
		expectTryLater(t, p, second) // too soon after the last refresh
		elapse(refreshGap)
		expect(t, p, second, "")
		expect(t, p, sign(jwa.ES256(), secondKey, anna), "")
		expect(t, p, tokenOf(firstKey, "2"), "not signed with")

		rewrite(t, path, "<html>")
		elapse(refreshEvery)
		expect(t, p, first, "")
		if c := ask(p, hook.Client{}, hook.Login{Password: []byte(tokenOf(secondKey, "3"))}); !errors.Is(c.Err, plugins.ErrUnavailable) {
			t.Errorf("a key that may be in the unreadable set gave %v, %v", c.Verdict, c.Err)
		}

		rewrite(t, path, keySetOf(entry(secondKey, "2")))
		elapse(refreshGap)
		expect(t, p, first, "no ES256 key")
		expect(t, p, second, "")

		rewrite(t, path, keySetOf())
		elapse(refreshEvery)
		expect(t, p, second, "no ES256 key")

		chain.Close()
		for _, want := range []string{"its last keys stay in use", "all tokens are refused"} {
			if !strings.Contains(log.String(), want) {
				t.Errorf("the log lacks %q:\n%s", want, &log)
			}
		}
	})
}

func TestANewKeyJustAfterARetiredOneIsNotRefusedForGood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := write(t, keySetOf(entry(firstKey, "retired"), entry(firstKey, "kept")))
		p := start(t, Options{JWKS: path, Algorithm: "ES256"})
		rewrite(t, path, keySetOf(entry(firstKey, "kept")))
		time.Sleep(refreshEvery + time.Second)
		expect(t, p, tokenOf(firstKey, "retired"), "no ES256 key")

		rewrite(t, path, keySetOf(entry(firstKey, "kept"), entry(secondKey, "new")))
		expectTryLater(t, p, tokenOf(secondKey, "new"))
		expect(t, p, tokenOf(firstKey, "retired"), "no ES256 key")
		time.Sleep(refreshGap)
		expect(t, p, tokenOf(secondKey, "new"), "")
	})
}

func TestTheCauseOfASkippedKeyIsNamed(t *testing.T) {
	for _, test := range []struct{ entry, level, cause string }{
		{entry(secondKey, "2", `"x5c":["bm90IGEgY2VydGlmaWNhdGU="]`), "WARN", "x5c"},
		{entry(secondKey, "2", `"x5c":"no list"`), "WARN", "x5c"},
		{entry(secondKey, "2", `"x5t":7`), "WARN", "x5t"},
		{`{"kid":"2","kty":"future"}`, "WARN", "future"},
		{entry(secondKey, "2", `"use":"enc"`), "INFO", "not for signatures"},
		{entry(secondKey, "2", `"alg":"ES384"`), "INFO", "ES384"},
		{entry(rsaKey, "2"), "INFO", "its type is RSA"},
	} {
		var log strings.Builder
		chain := plugins.NewChain(slog.New(slog.NewTextHandler(&log, nil)))
		options := Options{JWKS: write(t, keySetOf(entry(firstKey, "1"), test.entry)), Algorithm: "ES256"}
		p := got(New(t.Context(), options, chain.Host("jwt", plugins.HostOptions{})))
		for range 2 { // only the first token causes a refresh
			expect(t, p, tokenOf(secondKey, "2"), test.cause)
		}
		expect(t, p, tokenOf(firstKey, "1"), "")
		p.Close()
		chain.Close()
		if text := log.String(); strings.Count(text, "\n") != 1 || !strings.Contains(text, test.level) ||
			!strings.Contains(text, test.cause) || !strings.Contains(text, `key 2, with the id \"2\"`) {
			t.Errorf("want one %s line with %q, got:\n%s", test.level, test.cause, text)
		}

		options.JWKS = write(t, keySetOf(test.entry, "7"))
		if _, err := New(t.Context(), options, nil); !strings.Contains(fmt.Sprint(err), test.cause) {
			t.Errorf("without a usable key: want %q, got %v", test.cause, err)
		}
	}
}

func TestKeysForOtherPurposesAreLeftOut(t *testing.T) {
	p := start(t, Options{Algorithm: "ES256", JWKS: write(t, keySetOf(
		`{"kty":"future"}`, entry(rsaKey, "rsa"), entry(firstKey, "1", `"use":"sig"`, `"alg":"ES256"`, `"key_ops":["verify"]`),
		entry(secondKey, "a", `"use":"enc"`), entry(secondKey, "b", `"alg":"ECDH-ES"`), entry(secondKey, "c", `"key_ops":["deriveKey"]`),
	))})
	expect(t, p, tokenOf(firstKey, "1"), "")
	expect(t, p, sign(jwa.ES256(), secondKey, anna), "not signed with")
}

func TestClientsShareOneFetch(t *testing.T) {
	i := serveKeys(t, keySetOf(entry(firstKey, "1")))
	p := start(t, Options{JWKS: i.URL, Algorithm: "ES256"})
	i.body.Store(keySetOf(entry(secondKey, "2")))
	var clients sync.WaitGroup
	for range 50 {
		clients.Go(func() { expect(t, p, tokenOf(secondKey, "2"), "") })
	}
	clients.Wait()
	if i.requests.Load() != 2 {
		t.Errorf("got %d requests, want 2", i.requests.Load())
	}
}

func TestWaitingClientsAreBounded(t *testing.T) {
	s := new(keySet)
	s.keys.Store(new([]key))
	s.waiting.Store(maxWaiting)
	if _, err := s.find(t.Context(), "new"); !errors.Is(err, plugins.ErrUnavailable) || s.waiting.Load() != maxWaiting {
		t.Errorf("got %v, with %d waiting", err, s.waiting.Load())
	}
}

func TestFetching(t *testing.T) {
	i := serveKeys(t, keySetOf(entry(rsaKey, "1")))
	expect(t, start(t, Options{JWKS: i.URL + "/moved"}), sign(jwa.RS256(), rsaKey, anna), "")
	for path, want := range map[string]string{"/missing": "404", "/loop": "redirects more than", "/huge": "too large", "/drop": "EOF"} {
		location := strings.Replace(i.URL, "://", "://user:hunter2@", 1) + path + "?key=hunter2"
		if _, err := New(t.Context(), Options{JWKS: location}, nil); !strings.Contains(fmt.Sprint(err), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %s", path, err, want)
		}
	}
}

// This test opens no connection.
func TestPlainHTTPOnlyOnLoopback(t *testing.T) {
	request := func(location string) *http.Request { return &http.Request{URL: got(url.Parse(location))} }
	for location, want := range map[string]bool{
		"https://idp.invalid/keys": true, "http://127.0.0.1:8080/": true, "http://[::1]/": true, "http://localhost/": true,
		"http://idp.invalid/": false, "http://localhost.invalid/": false, "http://127.0.0.1@idp.invalid/": false, "ftp://localhost/": false,
	} {
		_, err := newSource(location, algorithm{})
		if redirect := checkRedirect(request(location), []*http.Request{request("http://localhost/")}); (err == nil) != want || (redirect == nil) != want {
			t.Errorf("%s: got %v, and as a redirect %v", location, err, redirect)
		}
	}
	if checkRedirect(request("http://localhost/"), []*http.Request{request("https://idp.invalid/")}) == nil {
		t.Error("https may redirect to http")
	}
}
