package jwt

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/lestrrat-go/jwx/v3/jwk"

	"github.com/weirmq/weir/internal/loopback"
	"github.com/weirmq/weir/internal/textfile"
)

const fetchTimeout = 5 * time.Second

// errNoKeys is the error for a key set that is well formed, but has no key for the algorithm.
var errNoKeys = errors.New("it has no signing key")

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

func (s *source) read(ctx context.Context) (keys []key, err error) {
	var text []byte
	if s.url != nil {
		text, err = s.fetch(ctx)
	} else if text, err = textfile.Read("JWKS", s.name, maxKeysMiB); err != nil {
		return nil, err
	}
	if err == nil {
		keys, err = parseKeySet(text, s.algorithm)
	}
	if err != nil {
		return nil, fmt.Errorf("JWKS %s: %w", s.name, err)
	}
	return keys, nil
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

// parseKeySet parses a JWKS. It skips keys that are meant for other purposes or are not understood
// (RFC 7517, section 5).
func parseKeySet(text []byte, a algorithm) (keys []key, err error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	err = json.Unmarshal(text, &set)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("line %d is not valid JSON: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
	}
	if err != nil || set.Keys == nil {
		return nil, errors.New(`it is not a JSON object with a list of "keys"; an OpenID provider names the right URL as its jwks_uri`)
	}
	why := "it is empty"
	for i, entry := range set.Keys {
		k, err := parseKey(entry, a)
		switch {
		case errors.Is(err, errPrivate):
			return nil, fmt.Errorf("key %d is a private key, which the broker should not hold; publish only the public one", i+1)
		case err != nil:
			why = fmt.Sprintf("key %d: %v", i+1, err)
		case len(keys) == maxKeys:
			return nil, fmt.Errorf("it has more than %d keys", maxKeys)
		default:
			keys = append(keys, k)
		}
	}
	if len(keys) == 0 {
		return nil, fmt.Errorf("%w for %s (%s); if tokens use another algorithm, set --jwt-algorithm", errNoKeys, a, why)
	}
	return keys, nil
}

func parseKey(entry []byte, a algorithm) (key, error) {
	var fields object
	if err := json.Unmarshal(entry, &fields); err != nil {
		return key{}, errors.New("it is not a JSON object")
	}
	operations, _ := fields.texts("key_ops") // a malformed key_ops permits no operation
	switch {
	case fields.has("d"):
		return key{}, errPrivate
	case fields.has("use") && fields.text("use") != "sig", fields.has("key_ops") && !slices.Contains(operations, "verify"):
		return key{}, errors.New("it is not for signatures")
	case fields.has("alg") && fields.text("alg") != a.String():
		return key{}, fmt.Errorf("it is for %.20q", fields.text("alg"))
	}
	parsed, err := jwk.ParseKey(entry)
	if err != nil {
		return key{}, err
	}
	k := key{id: fields.text("kid")}
	if err := jwk.Export(parsed, &k.material); err != nil {
		return key{}, err
	}
	return k, a.checkKey(k.material)
}
