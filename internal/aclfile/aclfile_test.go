package aclfile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weirmq/weir/sdk/go/hook"
)

func TestLayouts(t *testing.T) {
	for _, text := range []string{
		"user Pump #2\ntopic deny a/b c\n",
		"user Pump #2\r\ntopic deny a/b c",
		"\tuser\tPump #2\t\n  topic \t deny\t\ta/b c \t\n",
		"user\u00A0Pump #2\u00A0\ntopic\u00A0deny\u00A0a/b c\u200B\n",
		"# caf\xE9\n  # indented\n\uFEFFuser Pump #2\ntopic\u3000deny\u3000a/b c\n\x1A",
		"user Pump #2\ntopic #\nuser other\ntopic #\nuser Pump #2\ntopic deny a/b c",
	} {
		f, err := Parse("f", text)
		if err != nil {
			t.Errorf("%q: %v", text, err)
		} else if r := f.Decide(&hook.Client{Username: "Pump #2"}, "a/b c", Read); r == nil || !r.Denies() || f.Warnings != nil {
			t.Errorf("%q is misread: got %v, %v", text, r, f.Warnings)
		}
	}
}

func TestRefusals(t *testing.T) {
	for line, want := range map[string]string{
		"anna:$7$hunter2":          "must begin with the word",
		"Topic read a":             "lower case",
		"user":                     "user name is missing",
		"topic":                    "filter is missing",
		"topic raed a":             `"raed" is not read, write`,
		"topic North Shed/lamp":    "a filter with spaces needs one",
		"topic deny a/#/b":         "not a topic filter",
		"pattern deny a/%u+":       "not a topic filter",
		"topic deny a # why":       "comment",
		"topic a/# # why":          "comment",
		"topic deny caf\xE9":       "not UTF-8",
		"topic " + longValue + "x": "longer than",
	} {
		_, err := Parse("f", "topic a\n"+line)
		if got := fmt.Sprint(err); !strings.HasPrefix(got, "f line 2: ") || !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%.50q: got %s, want %s", line, got, want)
		}
	}
}

func TestLinesThatMosquittoLoadsAreLoadedWithAWarning(t *testing.T) {
	for line, want := range map[string]string{
		"pattern deny":         `write: pattern readwrite deny`,
		"topic deny a/%u/#":    "only in a pattern line",
		"topic $share/g/a":     "leave out $share",
		"topic deny write a":   "write just one of",
		"topic deny a/＃":       "full-width",
		"topic deny a // why":  "comment",
		"topic deny a\t; why":  "comment",
		"user anna #admin":     "comment",
		`topic deny "a b"`:     "quotes",
		"topic deny “a/b”":     "quotes",
		"user ‘anna’":          "quotes",
		"topic deny a\u00A0b":  "U+00A0",
		"topic deny a/\u200Bb": "U+200B",
		"user an\u00ADna":      "U+00AD",
		"topic deny a\tb":      "U+0009",
		"topic deny a\x1b[2J":  `"a\x1b[2J"`,
	} {
		f, err := Parse("f", "topic a\n"+line)
		if err != nil {
			t.Errorf("%q: %v", line, err)
		} else if got := fmt.Sprint(f.Warnings); !strings.HasPrefix(got, "[f line 2: ") || !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", line, got, want)
		}
	}
}

var longValue = strings.Repeat("x", 65535)

func grants(r *Rule) bool { return r != nil && !r.Denies() }
