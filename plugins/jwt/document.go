package jwt

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/lestrrat-go/jwx/v3/jwk"
)

// errNoKeys is the error for a key set that is well formed, but has no key for the algorithm.
var errNoKeys = errors.New("it has no signing key")

// document is the content of a JWKS.
type document struct {
	keys []key
	// skipped has the first maxKeys of the entries that cannot be used.
	skipped []skippedKey
}

// skippedKey is an entry of a JWKS that cannot be used.
type skippedKey struct {
	number    int // its position in the JWKS, from 1
	id, cause string
	// otherPurpose is set for a key that is meant for encryption or for another algorithm, which is no fault.
	otherPurpose bool
}

// purposeError says why a key is not meant for the signatures of the configured algorithm.
type purposeError struct{ error }

// parseKeySet parses a JWKS. It skips keys that are meant for other purposes or are not understood
// (RFC 7517, section 5). If the error is errNoKeys, the document is valid too.
func parseKeySet(text []byte, a algorithm) (d document, err error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	err = json.Unmarshal(text, &set)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return d, fmt.Errorf("line %d is not valid JSON: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
	}
	if err != nil || set.Keys == nil {
		return d, errors.New(`it is not a JSON object with a list of "keys"; an OpenID provider names the right URL as its jwks_uri`)
	}
	for i, entry := range set.Keys {
		k, err := parseKey(entry, a)
		switch {
		case errors.Is(err, errPrivate):
			return document{}, fmt.Errorf("key %d is a private key, which the broker should not hold; publish only the public one", i+1)
		case err == nil && len(d.keys) == maxKeys:
			return document{}, fmt.Errorf("it has more than %d keys", maxKeys)
		case err == nil:
			d.keys = append(d.keys, k)
		case len(d.skipped) < maxKeys:
			_, otherPurpose := errors.AsType[purposeError](err)
			d.skipped = append(d.skipped, skippedKey{i + 1, k.id, fmt.Sprintf("%.400s", err), otherPurpose})
		}
	}
	if len(d.keys) == 0 {
		return d, d.explainNoKeys(a)
	}
	return d, nil
}

func (d *document) explainNoKeys(a algorithm) error {
	if len(d.skipped) == 0 {
		return fmt.Errorf("%w for %s (it is empty)", errNoKeys, a)
	}
	const mostCauses = 8
	var causes []string
	advice := ""
	for _, k := range d.skipped[:min(len(d.skipped), mostCauses)] {
		causes = append(causes, fmt.Sprintf("key %d: %s", k.number, k.cause))
		if k.otherPurpose {
			advice = "; if tokens use another algorithm, set --jwt-algorithm"
		}
	}
	return fmt.Errorf("%w for %s (%s)%s", errNoKeys, a, strings.Join(causes, "; "), advice)
}

// libraryPrefix matches the names of Go functions and types that jwx puts before the cause of an error.
var libraryPrefix = regexp.MustCompile(`^(jwk\.\w+: |failed to unmarshal JSON into key \(.*?\): )+`)

// parseKey parses one entry of a JWKS. The key has the entry's id even if there is an error.
func parseKey(entry []byte, a algorithm) (key, error) {
	var fields object
	if err := json.Unmarshal(entry, &fields); err != nil {
		return key{}, errors.New("it is not a JSON object")
	}
	k := key{id: fields.text("kid")}
	operations, _ := fields.texts("key_ops") // a malformed key_ops permits no operation
	switch {
	case fields.has("d"):
		return k, errPrivate
	case fields.has("use") && fields.text("use") != "sig":
		return k, purposeError{fmt.Errorf(`it is not for signatures: its "use" is %.20q`, fields.text("use"))}
	case fields.has("key_ops") && !slices.Contains(operations, "verify"):
		return k, purposeError{errors.New(`it is not for signatures: its "key_ops" lacks "verify"`)}
	case fields.has("alg") && fields.text("alg") != a.String():
		return k, purposeError{fmt.Errorf("it is for %.20q", fields.text("alg"))}
	}
	parsed, err := jwk.ParseKey(entry)
	if err != nil {
		return k, errors.New(libraryPrefix.ReplaceAllString(err.Error(), ""))
	}
	if err := jwk.Export(parsed, &k.material); err != nil {
		return k, err
	}
	if _, err := defaultAlgorithm(k.material); err != nil {
		return k, err
	}
	if err := a.checkKey(k.material); err != nil {
		return k, purposeError{err}
	}
	return k, nil
}
