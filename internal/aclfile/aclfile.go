// Package aclfile parses ACL files in Mosquitto's format, and finds the line that decides an
// access. The broker and weir acl check both use it.
package aclfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/weirmq/weir/internal/textfile"
	"github.com/weirmq/weir/internal/topicfilter"
)

// File is a parsed ACL file. It never changes.
type File struct {
	// users holds the topic lines of each user name. The lines before the first user line are under
	// the empty name.
	users    map[string]*index
	patterns *index
	// Warnings describe lines that are taken literally, but look like mistakes. There are at most maxWarnings.
	Warnings []error
}

const maxWarnings = 100

// HasUser reports whether the file has any topic line for the user.
func (f *File) HasUser(name string) bool { return f.users[name] != nil }

// HasPatterns reports whether there is any pattern line.
func (f *File) HasPatterns() bool { return len(f.patterns.rules) > 0 || f.patterns.named != nil }

// Access is a set of rights.
type Access uint8

// The rights.
const (
	Read Access = 1 << iota
	Write
)

var accessWords = map[string]Access{"read": Read, "write": Write, "readwrite": Read | Write, "deny": 0}

// Rule is a topic line or a pattern line.
type Rule struct {
	Line int
	Text string
	// Denial is the text that the log shows when this deny line applies. It is empty for other lines.
	Denial string

	filter string
	// widest is a filter that matches every topic that the rule can match for any client. It is the
	// rule's filter, with "#" in place of the first level that has a placeholder and all later levels.
	widest  string
	grants  Access
	pattern bool
}

// Denies reports whether the rule is a deny line.
func (r *Rule) Denies() bool { return r.grants == 0 }

// Load reads an ACL file.
func Load(path string) (*File, error) {
	text, err := textfile.Decode("ACL file", path, 1024)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse is like Load, but takes the file's text. path is used only in errors and denials.
func Parse(path, text string) (*File, error) {
	var (
		user     string
		own      = map[string][]*Rule{}
		patterns []*Rule
		warnings []error
	)
	for line := range textfile.Lines(text) {
		name, rule, err := parseLine(line)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", textfile.Place(path, line.Number), err)
		}
		if err := lint(name, rule); err != nil && len(warnings) < maxWarnings {
			warnings = append(warnings, fmt.Errorf("%s: %w", textfile.Place(path, line.Number), err))
		}
		switch {
		case rule == nil:
			user = name
			continue
		case rule.pattern:
			patterns = append(patterns, rule)
		default:
			own[user] = append(own[user], rule)
		}
		if rule.Denies() {
			rule.Denial = textfile.Place(path, line.Number) + " denies it"
		}
	}
	f := &File{users: make(map[string]*index, len(own)), patterns: newIndex(patterns, 0), Warnings: warnings}
	for name, rules := range own {
		f.users[name] = newIndex(rules, 0)
	}
	return f, nil
}

// parseLine returns the user name of a user line, or the rule of a topic or pattern line.
func parseLine(line textfile.Line) (user string, rule *Rule, err error) {
	keyword, rest := textfile.Word(line.Text)
	switch {
	case !utf8.ValidString(line.Text):
		return "", nil, textfile.ErrNotUTF8
	case keyword == "user":
		return rest, nil, checkValue("user name", rest)
	case keyword != "topic" && keyword != "pattern":
		// The error does not quote the line, which would reveal a hash if a password file were
		// given by mistake.
		return "", nil, errors.New("a line must begin with the word user, topic or pattern, in lower case, or with # for a comment")
	}
	word, filter := textfile.Word(rest)
	grants, isAccess := accessWords[word]
	switch {
	case filter == "":
		grants, filter = Read|Write, word
	case !isAccess && hasComment(rest):
		return "", nil, errComment
	case !isAccess:
		return "", nil, fmt.Errorf("%.100q is not read, write, readwrite or deny; a filter with spaces needs one of them before it", word)
	}
	if err := checkFilter(filter); err != nil {
		return "", nil, err
	}
	rule = &Rule{Line: line.Number, Text: line.Text, filter: filter, widest: filter, grants: grants, pattern: keyword == "pattern"}
	if i := topicfilter.Placeholder(filter); rule.pattern && i >= 0 {
		rule.widest = filter[:strings.LastIndexByte(filter[:i], '/')+1] + "#"
	}
	return "", rule, nil
}

// lint returns a warning for a line that is valid but looks like a mistake. Its arguments are the
// results of parseLine.
func lint(user string, rule *Rule) error {
	if rule == nil {
		return lintValue("user name", user)
	}
	keyword, rest := textfile.Word(rule.Text)
	switch _, isAccess := accessWords[rest]; {
	case isAccess:
		return fmt.Errorf("this grants the topic %q; if that is meant, write: %s readwrite %[1]s", rest, keyword)
	case !rule.pattern && topicfilter.Placeholder(rule.filter) >= 0:
		return errors.New("%u and %c are replaced only in a pattern line, which applies to every client")
	case strings.HasPrefix(rule.filter, "$share/"):
		return errors.New("a shared subscription is judged by its filter alone; leave out $share/GROUP/")
	}
	return lintFilter(rule.filter)
}
