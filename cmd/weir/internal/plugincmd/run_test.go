package plugincmd

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// tryHooks returns what weir plugin test would print and return for Go hooks.
func tryHooks(t *testing.T, hooks hook.Hooks, samples []sample) (string, error) {
	t.Helper()
	runner := sampleRunner{plugins.NewChain(slog.New(slog.DiscardHandler)), plugins.Native(hooks, plugins.NativeOptions{})}
	defer runner.chain.Close()
	weirtest.Must(t, runner.chain.Set(plugins.Link{Name: "hooks", Plugin: runner.plugin}))
	results := runner.runAll(samples, hook.Client{ID: "c", Username: "alice"})
	var output strings.Builder
	weirtest.Must(t, printResults(&output, results, nil, nil))
	return output.String(), checkResults(results)
}

func eventsOf(t *testing.T, lines ...string) ([]sample, error) {
	t.Helper()
	return readSamples(weirtest.WriteFile(t, filepath.Join(t.TempDir(), "events"), strings.Join(lines, "\n")))
}

func TestSamplePayloads(t *testing.T) {
	t.Parallel()
	for fields, want := range map[string]payload{
		`"payload": "a\u0001"`:      "a\x01",
		`"payload": {"temp": 21.0}`: `{"temp": 21.0}`,
		`"payload": 21.50`:          "21.50",
		`"payload": null`:           "",
		`"payload_hex": "0aFF"`:     "\x0a\xff",
	} {
		if samples, err := eventsOf(t, `{"hook": "publish", "topic": "a", `+fields+`}`); err != nil || samples[0].Payload != want {
			t.Errorf("%s: got %v, %v", fields, samples, err)
		}
	}
}

func TestSampleMistakesAreNamed(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		`{"qos": "1"}`:                          `"qos" needs 0, 1 or 2, and has a JSON string`,
		`{"retain": 1}`:                         `"retain" needs true or false`,
		`{"password": 1234}`:                    `"password" needs a string`,
		`{"attributes": ["a"]}`:                 `"attributes" needs an object`,
		`{"filter": "a"}`:                       "the fields are hook, client, user,",
		`[{"hook": "connected"}]`:               "it is a JSON array; write one JSON object a line",
		`{} {}`:                                 "something follows",
		`{"payload_hex": "f"}`:                  "two hex digits",
		`{"payload": "a", "payload_hex": "ff"}`: "not both",
	} {
		if _, err := eventsOf(t, line); !strings.Contains(fmt.Sprint(err), want) || !strings.Contains(err.Error(), "events line 1: ") {
			t.Errorf("%s: got %v, want %s", line, err, want)
		}
	}
}

func TestALoginKeepsItsChangesFromRoundToRound(t *testing.T) {
	t.Parallel()
	samples, err := eventsOf(t,
		`{"hook": "authenticate", "method": "M", "password": "p", "expect": "challenge"}`,
		`{"hook": "authenticate", "data": "proof", "expect": "allow"}`,
		`{"hook": "authenticate", "expect": "deny"}`)
	weirtest.Must(t, err)
	output, err := tryHooks(t, hook.Hooks{Methods: []string{"M"}, Authenticate: func(_ context.Context, c *hook.Client, l *hook.Login) (hook.Verdict, error) {
		switch {
		case l.Method == "":
			return hook.Deny(fmt.Sprint("attributes: ", len(c.Attributes))), nil
		case l.State == nil:
			c.Username, l.State = "bob", []byte("nonce")
			c.Attributes.Add("role", "admin")
			return hook.Challenge(), nil
		}
		l.Reply = fmt.Appendf(nil, "%s %s %s", l.Password, l.State, l.Data)
		return hook.Allow(), nil
	}}, samples)
	for _, want := range []string{`allow user "bob" attributes [{"role" "admin"}] reply "p nonce proof"`, "attributes: 0"} {
		if err != nil || !strings.Contains(output, want) {
			t.Errorf("want %s, got %v and:\n%s", want, err, output)
		}
	}
}

func TestPassCanBeExpected(t *testing.T) {
	t.Parallel()
	samples, err := eventsOf(t,
		`{"hook": "publish", "topic": "other", "expect": "pass"}`,
		`{"hook": "publish", "topic": "other", "expect": "allow"}`,
		`{"hook": "publish", "topic": "own", "expect": "pass"}`,
		`{"hook": "transform", "topic": "own", "expect": "pass"}`)
	weirtest.Must(t, err)
	_, err = tryHooks(t, hook.Hooks{AuthorizePublish: func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
		return map[string]hook.Verdict{"own": hook.Allow()}[a.Topic], nil
	}}, samples)
	if got := fmt.Sprint(err); !strings.HasSuffix(got, "line 3: expected pass, got allow") || strings.Contains(got, "\n") {
		t.Errorf("got %s", got)
	}
}

func TestDefaultSamplesHaveOnlyValidTopics(t *testing.T) {
	t.Parallel()
	command := testCommand{User: "a+", Payload: strings.Repeat("x", 31)}
	output, err := tryHooks(t, hook.Hooks{
		Authenticate:     func(context.Context, *hook.Client, *hook.Login) (hook.Verdict, error) { return hook.Deny("no"), nil },
		AuthorizePublish: func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) { return hook.Pass(), nil },
	}, command.defaultSamples())
	if err != nil || strings.Contains(output, "a+/") || !strings.Contains(output, "the sample client was refused") || !strings.Contains(output, `x"…`) {
		t.Errorf("got %v and:\n%s", err, output)
	}
}
