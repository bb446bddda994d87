package main

import (
	"bytes"
	"encoding/json"
	"slices"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func load(t *testing.T, settings map[string]string) (hook.Hooks, error) {
	chain := plugins.NewChain(nil)
	t.Cleanup(chain.Close)
	return setup(chain.Host("redact", plugins.HostOptions{Settings: settings}))
}

var cases = map[string]string{
	``:      ``,
	`"ssn"`: `"ssn"`,
	`{"z":1.10,"ssn":1e400,"a":9007199254740993}`: `{"z":1.10,"ssn":"[redacted]","a":9007199254740993}`,
	`[{"a":{"pin":null}},{"pin":true }]`:          `[{"a":{"pin":"[redacted]"}},{"pin":"[redacted]" }]`,
	`{"ssn" : {"pin":["}\"", {}]} ,"b":2}`:        `{"ssn" : "[redacted]" ,"b":2}`,
	`{"\u0073sn":"a, b\\","ssn":[]}`:              `{"\u0073sn":"[redacted]","ssn":"[redacted]"}`,
	`{"a":"ssn","b":"\"ssn\":1","SSN":"é"}`:       `{"a":"ssn","b":"\"ssn\":1","SSN":"é"}`,
}

func TestRedact(t *testing.T) {
	hooks, err := load(t, map[string]string{"fields": "ssn, pin", "filters": "a/# b"})
	if err != nil || !slices.Equal(hooks.Filters, []string{"a/#", "b"}) {
		t.Fatal(hooks.Filters, err)
	}
	for in, want := range cases {
		m := &hook.Message{Payload: []byte(in)}
		if v, err := hooks.Transform(t.Context(), &hook.Client{}, m); v != hook.Pass() || err != nil || string(m.Payload) != want {
			t.Errorf("%s: got %s, %+v, %v", in, m.Payload, v, err)
		}
	}
}

func TestPayloadsThatAreNotJSON(t *testing.T) {
	for policy, want := range map[string]hook.Verdict{"": hook.Deny("the payload is not JSON").WithCode(0x99), "drop": hook.Drop(), "pass": hook.Pass()} {
		hooks, _ := load(t, map[string]string{"fields": "ssn", "invalid": policy})
		m := &hook.Message{Payload: []byte(`{"ssn":1`)}
		if v, err := hooks.Transform(t.Context(), &hook.Client{}, m); v != want || err != nil || string(m.Payload) != `{"ssn":1` {
			t.Errorf("%q: got %s, %+v, %v", policy, m.Payload, v, err)
		}
	}
}

func TestBadSettings(t *testing.T) {
	for _, settings := range []map[string]string{nil, {"fields": " , "}, {"fields": "a", "invalid": "keep"}} {
		if _, err := load(t, settings); err == nil {
			t.Errorf("%v was accepted", settings)
		}
	}
}

func FuzzRedact(f *testing.F) {
	for in := range cases {
		f.Add([]byte(in))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		if !json.Valid(in) {
			return
		}
		if out := redact(in, []string{"ssn", "a"}); !json.Valid(out) || !bytes.Equal(redact(in, nil), in) {
			t.Errorf("%s became %s", in, out)
		}
	})
}
