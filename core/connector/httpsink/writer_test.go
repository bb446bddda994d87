package httpsink

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/testcert"
)

var oneMessage = []core.Delivery{{Message: core.Message{Topic: "t"}}}

func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server
}

func newSink(t *testing.T, config Config) *Sink {
	t.Helper()
	s, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func open(t *testing.T, s *Sink) connector.Writer {
	t.Helper()
	w, err := s.Open(t.Context(), "c")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(w.Close)
	return w
}

// kindOf says how the runner would treat the result of a Write.
func kindOf(err error) string {
	if err == nil {
		return "success"
	}
	if _, ok := errors.AsType[*connector.Refusal](err); ok {
		return "refusal"
	}
	if busy, ok := errors.AsType[*connector.Busy](err); ok {
		return "busy for " + busy.RetryAfter.String()
	}
	return "outage"
}

func TestRequest(t *testing.T) {
	requests := make(chan string, 1)
	server := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		user, password, _ := r.BasicAuth()
		requests <- fmt.Sprintln(r.Method, r.Host, r.RequestURI, r.Header.Get("Content-Type"), r.Header.Get("Key"), user, password) + string(body)
	})
	s := newSink(t, Config{
		URL:     strings.Replace(server.URL, "//", "//u:p%40@", 1) + "/in?a=1",
		Headers: map[string]string{"key": " k ", "host": "ingest.example"},
	})
	at := time.Date(2027, 1, 2, 4, 4, 5, 6000, time.FixedZone("", 3600))
	full := core.Message{Topic: `a/"<b>"`, Payload: []byte("é\n\x00"), QoS: 2, Retain: true, Properties: mqtt.Properties{}.AddString(mqtt.ContentType, "c")}
	err := open(t, s).Write(t.Context(), []core.Delivery{
		{Message: full, ID: 1<<63 - 1, Time: at, ClientID: "dev"},
		{Message: core.Message{Topic: "t", Payload: []byte{0xff}}, ID: 2, Time: at},
		{Message: core.Message{Topic: "t"}, ID: 3, Time: at},
	})
	if err != nil {
		t.Fatal(err)
	}
	want := `POST ingest.example /in?a=1 application/x-ndjson k u p@
{"id":"9223372036854775807","time":"2027-01-02T03:04:05.000006Z","topic":"a/\"<b>\"","client_id":"dev","qos":2,"retain":true,"payload":"é\n\u0000","properties":{"content_type":"c"}}
{"id":"2","time":"2027-01-02T03:04:05.000006Z","topic":"t","client_id":"","qos":0,"retain":false,"payload_base64":"/w=="}
{"id":"3","time":"2027-01-02T03:04:05.000006Z","topic":"t","client_id":"","qos":0,"retain":false,"payload":""}
`
	if got := <-requests; got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestStatus(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.URL.Path[1:])
		w.Header().Set("Location", "/200")
		w.Header().Set("Date", "Sat, 01 Jan 2000 00:00:00 GMT")
		w.Header().Set("Retry-After", r.Header.Get("Wait"))
		w.WriteHeader(status)
	})
	for _, c := range []struct{ status, retryAfter, want string }{
		{"200", "", "success"},
		{"204", "", "success"},
		{"400", "", "refusal"},
		{"413", "", "refusal"},
		{"422", "", "refusal"},
		{"302", "", "outage"},
		{"307", "", "outage"},
		{"401", "", "outage"},
		{"404", "", "outage"},
		{"500", "7", "outage"},
		{"429", "7", "busy for 7s"},
		{"503", "Sat, 01 Jan 2000 00:01:30 GMT", "busy for 1m30s"},
		{"503", "Fri, 31 Dec 9999 00:00:00 GMT", "busy for 10m0s"},
		{"429", "99999999999999999999999", "busy for 10m0s"},
		{"503", "Fri, 31 Dec 1999 00:00:00 GMT", "outage"},
		{"429", "-1", "outage"},
		{"429", "", "outage"},
	} {
		s := newSink(t, Config{URL: server.URL + "/" + c.status, Headers: map[string]string{"Wait": c.retryAfter}})
		if err := open(t, s).Write(t.Context(), oneMessage); kindOf(err) != c.want || err != nil && !strings.Contains(err.Error(), c.status) {
			t.Errorf("%+v: got %s: %v", c, kindOf(err), err)
		}
	}
}

func TestALargeBodyIsAnnounced(t *testing.T) {
	batch := []core.Delivery{{Message: core.Message{Topic: "t", Payload: []byte(strings.Repeat("x", 2*askAbove))}}}
	for answer, want := range map[int]string{http.StatusRequestEntityTooLarge: "refusal", http.StatusExpectationFailed: "success"} {
		server := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Expect") == "100-continue" {
				w.WriteHeader(answer)
			} else {
				_, _ = io.Copy(io.Discard, r.Body)
			}
		})
		if err := open(t, newSink(t, Config{URL: server.URL})).Write(t.Context(), batch); kindOf(err) != want {
			t.Errorf("after %d: got %v, want %s", answer, err, want)
		}
	}
}

func TestAResponseThatNeverEnds(t *testing.T) {
	t.Parallel()
	endless := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusBadRequest)
		for err := error(nil); err == nil; {
			_, err = io.WriteString(w, strings.Repeat("x", 4096))
		}
	})
	err := open(t, newSink(t, Config{URL: endless.URL})).Write(t.Context(), oneMessage)
	if want := "HTTP 400 Bad Request: " + strings.Repeat("x", maxExcerpt) + "..."; err == nil || err.Error() != want {
		t.Errorf("got %.300v", err)
	}

	stalled := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	s := newSink(t, Config{URL: stalled.URL})
	s.writeTimeout = time.Hour
	if err := open(t, s).Write(t.Context(), oneMessage); err != nil {
		t.Errorf("a 200 whose body stalls: %v", err)
	}
}

func TestAStalledWriteEnds(t *testing.T) {
	t.Parallel()
	server := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	s := newSink(t, Config{URL: server.URL})
	s.writeTimeout = 50 * time.Millisecond
	if err := open(t, s).Write(t.Context(), oneMessage); kindOf(err) != "outage" || !strings.Contains(err.Error(), "timeout after 50ms") {
		t.Errorf("got %v, want a timeout", err)
	}
	s.writeTimeout = time.Hour
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(50*time.Millisecond, cancel)
	if err := open(t, s).Write(ctx, oneMessage); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want a cancellation", err)
	}
}

func TestTLS(t *testing.T) {
	ca := testcert.NewCA(t, "ca")
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Server().TLS()}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: ca.Pool()}
	server.EnableHTTP2, server.Config.ErrorLog = true, log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()

	if err := open(t, newSink(t, Config{URL: server.URL, TLS: ca.ClientConfig(ca.Client("weir"))})).Write(t.Context(), oneMessage); err != nil {
		t.Error(err)
	}
	if err := open(t, newSink(t, Config{URL: server.URL})).Write(t.Context(), oneMessage); kindOf(err) != "outage" || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("without the authority: %v", err)
	}
}
