//go:build release

package e2e

import (
	"encoding/json"
	"mime"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// sampleParameters has a value for each parameter that some route needs in order to succeed quickly.
var sampleParameters = map[string]string{"id": "device", "filter": "#", "name": "heap", "seconds": "1"}

// Each route in the release's openapi.json is called on the current version. The reply must fit the release's description.
func TestReleasedRoutesAnswer(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		s := serveWithACL(t, Binary())
		for path, item := range openAPIOf(t, r.binary()).Paths.Map() {
			for method, operation := range item.Operations() {
				// An earlier route may have removed the client or the message.
				device := s.Connect("device", Persistent, CleanStart)
				device.Subscribe("commands", 1)
				device.Retain("state", "on", 1)
				t.Run(method+" "+path, func(t *testing.T) {
					response := callRoute(t, s, method, path, operation)
					defer response.Body.Close()
					checkReply(t, operation, response)
				})
			}
		}
	})
}

// serveWithACL starts a broker with a plugin, so that the routes and metrics about plugins have something to show.
func serveWithACL(t *testing.T, binary string) *Server {
	t.Helper()
	return serveVersion(t, binary, "--acl-file", WriteFile(t, filepath.Join(t.TempDir(), "acl"), "topic #\n"))
}

func callRoute(t *testing.T, s *Server, method, path string, operation *openapi3.Operation) *http.Response {
	t.Helper()
	query, body := url.Values{}, ""
	for _, p := range operation.Parameters {
		switch value, known := sampleParameters[p.Value.Name]; {
		case known && p.Value.In == openapi3.ParameterInPath:
			path = strings.Replace(path, "{"+p.Value.Name+"}", value, 1)
		case known:
			query.Set(p.Value.Name, value)
		case p.Value.Required:
			t.Fatalf("sampleParameters needs a value for %s", p.Value.Name)
		}
	}
	if operation.RequestBody != nil {
		body = `{"topic": "state"}`
	}
	request, err := http.NewRequestWithContext(t.Context(), method, s.Admin+path+"?"+query.Encode(), strings.NewReader(body))
	Must(t, err)
	if !isPublic(operation) {
		token, err := os.ReadFile(filepath.Join(s.Data, adminapi.TokenFile))
		Must(t, err)
		request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	}
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 2 * Patience}
	response, err := client.Do(request)
	Must(t, err)
	return response
}

func checkReply(t *testing.T, operation *openapi3.Operation, response *http.Response) {
	t.Helper()
	described := operation.Responses.Status(response.StatusCode)
	if response.StatusCode/100 != 2 || described == nil {
		t.Fatalf("the answer is %s", response.Status)
	}
	if response.StatusCode == http.StatusNoContent {
		return
	}
	mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	content := described.Value.Content[mediaType]
	if content == nil {
		t.Fatalf("the release does not answer with the type %q", mediaType)
	}
	if strings.HasSuffix(mediaType, "json") { // of a stream such as the trace, this reads the first value
		var value any
		Must(t, json.NewDecoder(response.Body).Decode(&value))
		Must(t, content.Schema.Value.VisitJSON(value))
	}
}

// TestRollingUpgrade compares the metrics that only a cluster has.
func TestReleasedMetricsAreKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		mustKeep(t, "/metrics", metricNames(serveWithACL(t, r.binary())), metricNames(serveWithACL(t, Binary())))
	})
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (weir_\w+) (\w+)$`)
	metricSample = regexp.MustCompile(`(?m)^(weir_\w+)\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`(\w+)="((?:[^"\\]|\\.)*)"`)
)

// metricNames returns Weir's own metrics with their types and labels, and the values of the labels whose values are fixed.
func metricNames(s *Server) nameSet {
	s.T.Helper()
	text, names := callAdmin(s, "GET", "/metrics", ""), nameSet{}
	for _, m := range metricType.FindAllStringSubmatch(text, -1) {
		names["the "+m[2]+" "+m[1]] = true
	}
	for _, sample := range metricSample.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(sample[2], -1) {
			names[sample[1]+"{"+label[1]+"}"] = true
			if label[1] == "incident" || label[1] == "hook" || label[1] == "le" {
				names[sample[1]+"{"+label[0]+"}"] = true
			}
		}
	}
	return names
}
