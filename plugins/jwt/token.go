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

// header holds the only values that are read from a token before its signature is checked. Keys and
// URLs in a token's header are chosen by the client, and so are ignored.
type header struct {
	algorithm, keyID string
	extended         bool
}

// parseHeader parses a token's header. It reports false if the input is not a JWT, such as a
// password that happens to contain two dots.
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

// object is a JSON object. It is a map because encoding/json matches a struct's field names
// regardless of case.
type object map[string]any

func (o object) has(name string) bool {
	_, found := o[name]
	return found
}

// text returns a string member, or "" if the member is missing or not a string.
func (o object) text(name string) string {
	s, _ := o[name].(string)
	return s
}

// texts returns a member that is either a list of strings or a single string. It returns nil if the
// member is missing.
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

// date returns a member that holds seconds since 1970, or the zero time if the member is missing.
func (o object) date(name string) (time.Time, error) {
	const year9999 = 253402300799
	seconds, isNumber := o[name].(float64)
	switch {
	case !o.has(name):
		return time.Time{}, nil
	// The upper limit catches a time in milliseconds, which would otherwise mean that the token never expires.
	case !isNumber || seconds < 0 || seconds > year9999:
		return time.Time{}, fmt.Errorf("the token's %q is not a number of seconds since 1970", name)
	}
	return time.UnixMilli(int64(seconds * 1000)).UTC(), nil
}

// applyClaims checks the claims of a verified token. Only if all are valid does it update client and login.
func (v *verifier) applyClaims(payload []byte, client *hook.Client, login *hook.Login) error {
	var claims object
	if json.Unmarshal(payload, &claims) != nil {
		return errors.New("the token's payload is not a JSON object")
	}
	expires, err := v.checkTimes(claims)
	if err != nil {
		return err
	}
	if issuer := claims.text("iss"); v.Issuer != "" && !slices.Contains(v.issuers, issuer) {
		return fmt.Errorf("the token's issuer is %.200q, but the accepted issuers are %q", issuer, v.issuers)
	}
	if err := v.checkAudience(claims); err != nil {
		return err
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

func (v *verifier) checkAudience(claims object) error {
	if v.Audience == "" {
		return nil
	}
	audience, err := claims.texts(v.AudienceClaim)
	switch {
	case err != nil:
		return err
	case !claims.has(v.AudienceClaim):
		return fmt.Errorf("the token has no audience in %q; if another claim holds it, such as client_id, set --jwt-audience-claim",
			v.AudienceClaim)
	case !slices.ContainsFunc(audience, func(a string) bool { return slices.Contains(v.audiences, a) }):
		return fmt.Errorf("the token's audience is %.200q, but the accepted audiences are %q", audience, v.audiences)
	}
	return nil
}

// checkTimes checks that the token is valid now. It returns the time when the token expires, or the
// zero time if it never does.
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
