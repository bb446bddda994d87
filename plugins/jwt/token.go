package jwt

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// header is all that is taken from a token before its signature is checked. Keys and URLs in it are
// the sender's word, and are never looked at.
type header struct {
	algorithm, keyID string
	extended         bool
}

// parseHeader reports false for what is no JWT, such as a password that has two dots.
func parseHeader(token []byte) (h header, isToken bool) {
	if bytes.Count(token, []byte(".")) != 2 {
		return h, false
	}
	encoded, _, _ := bytes.Cut(token, []byte("."))
	text, err := base64.RawURLEncoding.AppendDecode(nil, bytes.TrimRight(encoded, "="))
	var fields object
	if err != nil || json.Unmarshal(text, &fields) != nil || fields == nil {
		return h, false
	}
	h.algorithm, h.keyID = fields.text("alg"), fields.text("kid")
	h.extended = fields.has("crit") || fields.has("b64")
	return h, true
}

// object is a JSON object. A struct would match names whatever their case.
type object map[string]any

func (o object) has(name string) bool {
	_, found := o[name]
	return found
}

// text returns "" for a member that is missing or not a string.
func (o object) text(name string) string {
	s, _ := o[name].(string)
	return s
}

// texts returns a member that is a list of strings or one string, and nothing if it is missing.
func (o object) texts(name string) ([]string, error) {
	if !o.has(name) {
		return nil, nil
	}
	list, isList := o[name].([]any)
	if !isList {
		list = []any{o[name]}
	}
	texts := make([]string, len(list))
	for i, item := range list {
		var ok bool
		if texts[i], ok = item.(string); !ok {
			return nil, fmt.Errorf("the token's %q is neither a string nor a list of strings", name)
		}
	}
	return texts, nil
}

// date returns the zero time for a member that is missing.
func (o object) date(name string) (time.Time, error) {
	const year9999 = 253402300799
	seconds, isNumber := o[name].(float64)
	switch {
	case !o.has(name):
		return time.Time{}, nil
	case !isNumber || seconds < 0 || seconds > year9999: // milliseconds, taken for seconds, would never come
		return time.Time{}, fmt.Errorf("the token's %q is not a number of seconds since 1970", name)
	}
	return time.UnixMilli(int64(seconds * 1000)).UTC(), nil
}

// admit checks the claims of a signed token. Only if all is well does it change client and login.
func (v *verifier) admit(payload []byte, client *hook.Client, login *hook.Login) error {
	var claims object
	if json.Unmarshal(payload, &claims) != nil {
		return errors.New("the token's payload is not a JSON object")
	}
	expires, err := v.checkTimes(claims)
	if err != nil {
		return err
	}
	if v.Issuer != "" && claims.text("iss") != v.Issuer {
		return fmt.Errorf("the token's issuer is %.200q, but %q is configured", claims.text("iss"), v.Issuer)
	}
	if v.Audience != "" {
		audience, err := claims.texts("aud")
		if err != nil {
			return err
		}
		if !slices.Contains(audience, v.Audience) {
			return fmt.Errorf("the token's audience is %.200q, but %q is configured", audience, v.Audience)
		}
	}
	name := claims.text(v.UsernameClaim)
	if name == "" || strings.ContainsRune(name, 0) {
		return fmt.Errorf("the token has no string %q to be the user name; add it, or name another claim with --jwt-username-claim", v.UsernameClaim)
	}
	attributes, err := withPermissions(client.Attributes, claims, name, client.ID)
	if err != nil {
		return err
	}
	client.Username, client.Attributes, login.Expires = name, attributes, expires
	return nil
}

// checkTimes returns when the token stops being valid, or zero for never.
func (v *verifier) checkTimes(claims object) (time.Time, error) {
	from, errFrom := claims.date("nbf")
	until, errUntil := claims.date("exp")
	switch now := time.Now(); {
	case errFrom != nil || errUntil != nil:
		return time.Time{}, errors.Join(errFrom, errUntil)
	case now.Add(v.Leeway).Before(from):
		return time.Time{}, fmt.Errorf("the token is not valid before %s; if the clocks differ, set --jwt-leeway", from.Format(time.RFC3339))
	case until.IsZero():
		return until, nil
	case !now.Before(until.Add(v.Leeway)):
		return time.Time{}, fmt.Errorf("the token expired at %s", until.Format(time.RFC3339))
	}
	return until.Add(v.Leeway), nil
}
