package httpsink

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
)

// Config is the settings of a [Sink]. No error shows a header's value, or any part of the URL but its scheme and host.
type Config struct {
	// URL begins with http:// or https://. A user and password in it are sent with Basic authentication.
	URL string
	// Headers are added to every request.
	Headers map[string]string
	// TLS is for an https URL. If it is nil, the server's certificate is checked against the system's authorities.
	TLS *tls.Config
}

// Sink is an HTTP endpoint. It implements [connector.Sink].
type Sink struct {
	url     *url.URL
	header  http.Header
	tls     *tls.Config
	secrets secrets

	connectTimeout, writeTimeout time.Duration
}

// New checks the settings, and does not connect. The error is a [*core.SettingError].
func New(config Config) (*Sink, error) {
	u, err := parseURL(config.URL)
	if err != nil {
		return nil, &core.SettingError{Field: "URL", Problem: err.Error()}
	}
	if config.TLS != nil && u.Scheme != "https" {
		return nil, &core.SettingError{Field: "TLS", Problem: "needs a URL that begins with https://"}
	}
	header, err := parseHeaders(config.Headers, u.User)
	if err != nil {
		return nil, &core.SettingError{Field: "Headers", Problem: err.Error()}
	}
	s := &Sink{
		url: u, header: header, tls: config.TLS.Clone(), secrets: findSecrets(u, header),
		connectTimeout: 10 * time.Second, writeTimeout: time.Minute,
	}
	for name, value := range map[string]string{"Content-Type": "application/x-ndjson", "User-Agent": "weir"} {
		if header[name] == nil {
			header.Set(name, value)
		}
	}
	return s, nil
}

// parseURL does not pass on the errors of url.Parse, since they quote the URL.
func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.ContainsAny(text, " #") {
		return nil, errors.New("must be of the form https://HOST:PORT/PATH or http://HOST:PORT/PATH, with special characters percent-encoded")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return nil, errors.New("must have a port from 1 to 65535")
	}
	return u, nil
}

// headerName matches a token (RFC 9110, section 5.6.2).
var headerName = regexp.MustCompile("^[0-9A-Za-z!#$%&'*+.^_`|~-]+$")

// reservedHeaders describe the connection or the encoding of the body, which only the sink knows.
var reservedHeaders = []string{
	"Connection", "Content-Encoding", "Content-Length", "Expect", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// parseHeaders checks the user's headers, and adds the one for Basic authentication if user is not nil.
func parseHeaders(headers map[string]string, user *url.Userinfo) (http.Header, error) {
	header := http.Header{}
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		key, value := http.CanonicalHeaderKey(name), strings.Trim(headers[name], " \t")
		switch {
		case !headerName.MatchString(name):
			// The name is not quoted, since it may be a whole line such as "Authorization: Bearer ...".
			return nil, errors.New("a name is empty, or has a character such as a space or a colon")
		case slices.Contains(reservedHeaders, key):
			return nil, fmt.Errorf("%s cannot be set", key)
		case header[key] != nil:
			return nil, fmt.Errorf("%s is given twice", key)
		case strings.ContainsFunc(value, func(r rune) bool { return unicode.IsControl(r) && r != '\t' }):
			return nil, fmt.Errorf("the value of %s has a line break or another control character", key)
		case key == "Authorization" && user != nil:
			return nil, errors.New("cannot have Authorization if the URL has a user")
		}
		header.Set(key, value)
	}
	if user != nil {
		password, _ := user.Password()
		header.Set("Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	return header, nil
}

// Describe returns "http", and the scheme and host of the URL.
func (s *Sink) Describe() (kind, target string) { return "http", s.url.Scheme + "://" + s.url.Host }

// Open never fails, since the first connection is made for the first batch.
func (s *Sink) Open(context.Context, string) (connector.Writer, error) {
	return &writer{sink: s, transport: &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: s.connectTimeout}).DialContext,
		TLSClientConfig:        s.tls.Clone(), // the transport adds to NextProtos
		TLSHandshakeTimeout:    s.connectTimeout,
		ForceAttemptHTTP2:      true,
		IdleConnTimeout:        30 * time.Second,
		ExpectContinueTimeout:  time.Second,
		DisableCompression:     true,
		MaxResponseHeaderBytes: 64 << 10,
	}}, nil
}
