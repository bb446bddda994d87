package weirtest

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Request calls the admin API with the broker's token, and returns the body. Any status but 2xx is an error.
func (s *Server) Request(client *http.Client, method, path, body string) (string, error) {
	secret, err := os.ReadFile(filepath.Join(s.Data, adminapi.TokenFile))
	if err != nil {
		return "", err
	}
	request, err := http.NewRequest(method, "http://"+strings.TrimPrefix(s.Admin, "http://")+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(secret)))
	request.Header.Set("Content-Type", "application/json")
	response, err := client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if response.StatusCode/100 != 2 {
		return "", fmt.Errorf("%s %s: %s: %s", method, path, response.Status, text)
	}
	return string(text), err
}

// Metric returns the value of a metric. name includes the labels, if there are any.
func (s *Server) Metric(name string) int64 {
	s.T.Helper()
	client := &http.Client{Transport: new(http.Transport), Timeout: mqtttest.Patience}
	defer client.CloseIdleConnections()
	text, err := s.Request(client, "GET", "/metrics", "")
	Must(s.T, err)
	_, rest, _ := strings.Cut(text, "\n"+name+" ")
	var value float64
	if _, err := fmt.Sscan(rest, &value); err != nil {
		s.T.Fatalf("there is no metric %s", name)
	}
	return int64(value)
}

// AwaitReadiness waits until /readyz answers with the text.
func (s *Server) AwaitReadiness(text string) {
	s.T.Helper()
	mqtttest.Eventually(s.T, "/readyz says "+text, func() bool { return s.ReadinessSays(text) })
}

// ReadinessSays reports whether /readyz answers with the text, or fails with a reason that begins with the text.
func (s *Server) ReadinessSays(text string) bool {
	client := &http.Client{Transport: new(http.Transport), Timeout: mqtttest.Patience}
	defer client.CloseIdleConnections()
	answer, err := s.Request(client, "GET", "/readyz", "")
	return err == nil && answer == text+"\n" || err != nil && strings.Contains(err.Error(), "503 Service Unavailable: "+text)
}

// ClusterStatus returns the cluster's status as this node sees it.
func (s *Server) ClusterStatus() adminapi.Cluster {
	s.T.Helper()
	time.Sleep(20 * time.Millisecond) // callers poll, and must not keep the broker busy
	client := &http.Client{Transport: new(http.Transport), Timeout: mqtttest.Patience}
	defer client.CloseIdleConnections()
	text, err := s.Request(client, "GET", "/api/v1/status", "")
	Must(s.T, err)
	var status adminapi.Status
	Must(s.T, json.Unmarshal([]byte(text), &status))
	return *status.Cluster
}
