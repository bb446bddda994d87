// Command redact is a Weir plugin that blanks fields of JSON payloads before anyone receives them.
//
//	weir serve --plugin 'redact.wasm,fields=password ssn,filters=users/# audit/#'
//
// The settings are:
//
//	fields   the names whose values become "[redacted]", at any depth; required. Case matters.
//	filters  the topics to redact; the default is "#"
//	invalid  what to do with a payload that is not JSON: "deny" (the default), "drop" or "pass".
//	         An empty payload always passes, since it is how a retained message is cleared.
//
// Spaces or commas separate the entries of a list. All other bytes of a payload stay unchanged.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() { guest.Register(setup) }
func main() { guest.Main() }

func setup(host hook.Host) (hook.Hooks, error) {
	list := func(key string) []string {
		value, _ := host.Setting(key)
		return strings.Fields(strings.ReplaceAll(value, ",", " "))
	}
	fields, filters := list("fields"), list("filters")
	if len(fields) == 0 {
		return hook.Hooks{}, errors.New("the setting fields is required")
	}
	if len(filters) == 0 {
		filters = []string{"#"}
	}
	var invalid hook.Verdict
	switch policy, _ := host.Setting("invalid"); policy {
	case "", "deny":
		invalid = hook.Deny("the payload is not JSON").WithCode(hook.CodePayloadFormatInvalid)
	case "drop":
		invalid = hook.Drop()
	case "pass":
	default:
		return hook.Hooks{}, fmt.Errorf("the setting invalid must be deny, drop or pass, not %q", policy)
	}
	return hook.Hooks{
		Filters: filters,
		Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			if len(m.Payload) > 0 && !json.Valid(m.Payload) {
				return invalid, nil
			}
			m.Payload = redact(m.Payload, fields)
			return hook.Pass(), nil
		},
	}, nil
}

// redact edits valid JSON as text. Decoding it would round numbers and reorder keys.
func redact(text []byte, fields []string) []byte {
	out := make([]byte, 0, len(text))
	for len(text) > 0 {
		token := text[:tokenLen(text)]
		out, text = append(out, token...), text[len(token):]
		if token[0] != '"' {
			continue
		}
		value, isKey := bytes.CutPrefix(bytes.TrimLeft(text, space), []byte(":"))
		if isKey && slices.Contains(fields, unquote(token)) {
			value = bytes.TrimLeft(value, space)
			out = append(append(out, text[:len(text)-len(value)]...), `"[redacted]"`...)
			text = skipValue(value)
		}
	}
	return out
}

const space = " \t\r\n"

// tokenLen returns the length of the JSON string at the start of text, or 1 if text starts with anything else.
func tokenLen(text []byte) int {
	if text[0] != '"' {
		return 1
	}
	for i := 1; ; i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
}

// skipValue skips the value of an object's member, and returns the text after it.
func skipValue(text []byte) []byte {
	for depth := 0; depth > 0 || strings.IndexByte(",}"+space, text[0]) < 0; text = text[tokenLen(text):] {
		switch text[0] {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
	}
	return text
}

// unquote decodes a JSON string, so that "\u0073sn" is recognized as ssn.
func unquote(token []byte) string {
	if bytes.IndexByte(token, '\\') < 0 {
		return string(token[1 : len(token)-1])
	}
	var name string
	_ = json.Unmarshal(token, &name) // cannot fail: the payload is valid JSON
	return name
}
