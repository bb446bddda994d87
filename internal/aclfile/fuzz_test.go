package aclfile

import (
	"fmt"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/weirmq/weir/internal/textfile"
	"github.com/weirmq/weir/sdk/go/hook"
)

// decideLinearly is like Decide, but uses no index: it parses the file again, and tries every line.
func decideLinearly(text string, client *hook.Client, topic string, access Access) (line int) {
	best, user := 4, ""
	for l := range textfile.Lines(text) {
		name, r, _ := parseLine(l)
		if r == nil {
			user = name
			continue
		}
		rank := 0
		if r.pattern {
			rank = 2
		}
		if !r.Denies() {
			rank++
		}
		if rank < best && (r.pattern || user == client.Username) && (r.Denies() || r.grants&access != 0) && r.matches(client, topic) {
			best, line = rank, r.Line
		}
	}
	return line
}

func checkMessage(t *testing.T, err error) {
	if text := err.Error(); !strings.HasPrefix(text, "f line ") || !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
		t.Errorf("the message %q is not a line of text with a place", text)
	}
}

// FuzzParse checks three things. The index finds the same line as a linear search. A subscription
// is granted if any topic under its filter is. No error message contains control characters from the file.
func FuzzParse(f *testing.F) {
	many := ""
	for i, level := range []string{"a", "b", "+", "", "$s", "%u", "x%c"} {
		many += fmt.Sprintf("topic %s a/%s/#\npattern %[1]s %s/b\npattern write %[2]s\n", []string{"read", "deny"}[i%2], level)
	}
	f.Add(many+"user u\n"+many, "u", "c", "a/b", "+/#")
	f.Add(many, "", "c/+", "a//b", "a/+/b")
	f.Add("topic read a/#\nuser u\ntopic deny a/+\npattern %u/x%c/#\n", "u", "c", "a/b", "#")
	f.Add("pattern #\npattern deny %c/#\npattern +/a\npattern /\npattern $a/+\n", "", "$a/", "$a/", "/#")
	for _, line := range []string{"user", "topic raed a", "topic a/# # why", "topic deny “a\x1b”", "pattern deny", "topic deny write ＃", "user \xE9"} {
		f.Add(line, "", "", "a", "a")
	}
	f.Fuzz(func(t *testing.T, text, user, id, topic, filter string) {
		file, err := Parse("f", text)
		if err != nil {
			checkMessage(t, err)
			return
		}
		for _, warning := range file.Warnings {
			checkMessage(t, warning)
		}
		if topic == "" || strings.ContainsAny(topic, "+#") || !hook.ValidFilter(filter) {
			return
		}
		client := &hook.Client{ID: id, Username: user}
		for _, access := range []Access{Read, Write} {
			if got, want := lineOf(file.Decide(client, topic, access)), decideLinearly(text, client, topic, access); got != want {
				t.Errorf("access %d is decided by line %d, not %d", access, got, want)
			}
		}
		read := file.Decide(client, topic, Read)
		if r, _ := file.DecideFilter(client, topic); grants(r) != grants(read) {
			t.Errorf("subscribing and reading differ; the former is decided by line %d", lineOf(r))
		}
		if r, open := file.DecideFilter(client, filter); hook.Match(filter, topic) && (grants(read) && !grants(r) || read == nil && !open) {
			t.Errorf("line %d decides the topic, but %d the filter over it, and open is %v", lineOf(read), lineOf(r), open)
		}
	})
}
