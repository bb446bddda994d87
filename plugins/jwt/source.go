package jwt

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/weirmq/weir/internal/loopback"
	"github.com/weirmq/weir/internal/textfile"
)

const fetchTimeout = 5 * time.Second

// source is where a JWKS comes from.
type source struct {
	// name is the file's path, or the URL without the parts that may be secret.
	name      string
	url       *url.URL // nil for a file
	algorithm algorithm
}

func newSource(location string, a algorithm) (*source, error) {
	if !strings.Contains(location, "://") {
		return &source{name: location, algorithm: a}, nil
	}
	u, err := url.Parse(location)
	if err != nil { // err is not passed on, because it may quote part of a password
		return nil, errors.New("the JWKS URL is not valid; in a user name or password, write / as %2F, ? as %3F, # as %23 and % as %25")
	}
	s := &source{name: u.Scheme + "://" + u.Host + u.EscapedPath(), url: u, algorithm: a}
	if !tamperProof(u) {
		return nil, fmt.Errorf("JWKS %s: give a file's path, an https URL, or an http URL on loopback", s.name)
	}
	return s, nil
}

// tamperProof reports whether the URL is safe from an attacker on the network who would substitute keys.
func tamperProof(u *url.URL) bool {
	return u.Scheme == "https" || u.Scheme == "http" && loopback.Is(u.Hostname())
}

func checkRedirect(next *http.Request, via []*http.Request) error {
	switch {
	case len(via) > 5:
		return errors.New("it redirects more than 5 times")
	case !tamperProof(next.URL), next.URL.Scheme == "http" && via[len(via)-1].URL.Scheme == "https":
		return errors.New("it redirects to a URL that is not https")
	}
	return nil
}

// read reads and parses the JWKS. If the error is errNoKeys, the document is valid too.
func (s *source) read(ctx context.Context) (d document, err error) {
	var text []byte
	if s.url != nil {
		text, err = s.fetch(ctx)
	} else if text, err = textfile.Read("JWKS", s.name, maxKeysMiB); err != nil {
		return d, err
	}
	if err == nil {
		d, err = parseKeySet(text, s.algorithm)
	}
	if err != nil {
		return d, fmt.Errorf("JWKS %s: %w", s.name, err)
	}
	return d, nil
}

func (s *source) fetch(ctx context.Context) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/jwk-set+json, application/json")
	request.Close = true // an idle connection would stay open after the plugin is closed
	client := http.Client{Timeout: fetchTimeout, CheckRedirect: checkRedirect}
	response, err := client.Do(request)
	if err != nil {
		return nil, errors.Unwrap(err) // the unwrapped error omits the URL, which may be secret
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	}
	body, err := readLimited(response.Body)
	return []byte(textfile.DecodeBytes(body)), err
}
