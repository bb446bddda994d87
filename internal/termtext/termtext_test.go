package termtext

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func TestSafe(t *testing.T) {
	for text, want := range map[string]string{
		"":                         "",
		`a/b {"c": 1}`:             `a/b {"c": 1}`,
		"Küche/温度/שלום/❤️/\ufffd":  "Küche/温度/שלום/❤️/\ufffd",
		"a\r\n\tb":                 `a\r\n\tb`,
		`a\n`:                      `a\\n`,
		"\x00\x1b[2J\x07\x7f":      `\x00\x1b[2J\x07\x7f`,
		"\u009b\x9b":               `\u009b\x9b`,
		"\xe6\xb8":                 `\xe6\xb8`,
		"a\u202eb\u2066\u2028":     `a\u202eb\u2066\u2028`,
		"\u200b\ufeff\u00a0\u00ad": `\u200b\ufeff\u00a0\u00ad`,
		"\u3164\u2800\U000e0100":   `\u3164\u2800\U000e0100`,
		"\U000e0041":               `\U000e0041`,
	} {
		if got := Safe(text); got != want {
			t.Errorf("Safe(%q) = %s, want %s", text, got, want)
		}
	}
	if got, want := Sentence(`no client "a\n"`+"\x1b"), `no client "a\n"\x1b`; got != want {
		t.Errorf("Sentence = %s, want %s", got, want)
	}
}

func hides(r rune) bool { return !visible(r) }

func TestSafeCanBeUndone(t *testing.T) {
	anyBytes := rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) })
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.String().Draw(t, "text") + anyBytes.Draw(t, "bytes")
		safe := Safe(text)
		back, err := strconv.Unquote(`"` + strings.ReplaceAll(safe, `"`, `\"`) + `"`)
		if err != nil || back != text || !utf8.ValidString(safe) || strings.ContainsFunc(safe, hides) {
			t.Fatalf("%q became %q, which reads as %q (%v)", text, safe, back, err)
		}
	})
}

func TestSafeJSONKeepsTheValues(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.String().Draw(t, "text") + "\\\x7f\u009b\u202e\U000e0041\n"
		encoded, _ := json.MarshalIndent([]string{text}, "", "\t")
		safe := SafeJSON(encoded)
		var back []string
		if err := json.Unmarshal(safe, &back); err != nil || back[0] != text {
			t.Fatalf("%q became %s (%v)", text, safe, err)
		}
		if lines := strings.Split(string(safe), "\n"); len(lines) != 3 || strings.ContainsFunc(lines[1][1:], hides) {
			t.Fatalf("%q became %q", text, safe)
		}
	})
}
