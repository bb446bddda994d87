package pwfile

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/weirmq/weir/internal/textfile"
)

// The edits in this file work even on a password file that would not load, since they are the way to repair it.

// CheckName returns an error if a user name cannot be stored in a password file.
func CheckName(name string) error {
	var problem string
	switch {
	case name == "":
		problem = "is empty"
	case len(name) > math.MaxUint16:
		problem = "is longer than 65,535 bytes"
	case strings.ContainsRune(name, utf8.RuneError):
		problem = "is not UTF-8"
	case strings.Contains(name, ":"):
		problem = "holds a colon"
	case strings.ContainsFunc(name, unicode.IsControl):
		problem = "holds a control character"
	case name != textfile.Trim(name):
		problem = "begins or ends with a space"
	case name[0] == '#':
		problem = "begins with #, as a comment does"
	default:
		return nil
	}
	return fmt.Errorf("the user name %.100q %s, so a password file cannot hold it; choose another", name, problem)
}

// Set sets a user's hash. It replaces the user's first line and removes any later lines of that
// user. If the user has no line, Set adds one.
func Set(text, user, hash string) (edited string, existed bool) {
	if edited, existed = replace(text, user, hash); existed {
		return edited, true
	}
	ending := "\n"
	if strings.Contains(text, "\r\n") {
		ending = "\r\n"
	}
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += ending
	}
	return text + user + ":" + hash + ending, false
}

// Delete removes a user's lines.
func Delete(text, user string) (edited string, existed bool) { return replace(text, user, "") }

func replace(text, user, hash string) (edited string, existed bool) {
	var out strings.Builder
	out.Grow(len(text))
	copied := 0
	for line := range textfile.Lines(text) {
		name, secret, found := split(line)
		if !found || name != user {
			continue
		}
		out.WriteString(text[copied:line.Start])
		copied = line.Next
		if hash != "" && !existed {
			out.WriteString(user + ":" + hash + afterHash(secret))
			copied = line.End
		}
		existed = true
	}
	out.WriteString(text[copied:])
	return out.String(), existed
}

// afterHash returns the text that follows the hash on a line, such as a comment. For a plain-text
// password it returns "", because such text would be part of the password.
func afterHash(secret string) string {
	hash := hashIn(secret)
	if _, err := ParseHash(hash); err != nil {
		return ""
	}
	_, rest, _ := strings.Cut(secret, hash)
	return rest
}

// Upgrade hashes the plain-text passwords, and leaves existing hashes unchanged. Hashing cannot be
// undone, so Upgrade refuses a file unless it understands every line. path is used only in errors.
func Upgrade(path, text string, hash func(password []byte) (string, error)) (edited string, hashed int, err error) {
	var out strings.Builder
	copied := 0
	for line := range textfile.Lines(text) {
		name, secret, found := split(line)
		_, err := ParseHash(hashIn(secret))
		switch {
		case !found || secret == "":
			err = errors.New("the line is not NAME:PASSWORD; correct it, or put # before it")
		case !utf8.ValidString(line.Text):
			err = textfile.ErrNotUTF8
		case errors.Is(err, errPlain):
			secret, err = hash([]byte(secret))
			out.WriteString(text[copied:line.Start] + name + ":" + secret)
			copied = line.End
			hashed++
		}
		if err != nil {
			return "", 0, fmt.Errorf("%s: %w", textfile.Place(path, line.Number), err)
		}
	}
	out.WriteString(text[copied:])
	if _, err := Parse(path, out.String()); err != nil {
		return "", 0, err
	}
	return out.String(), hashed, nil
}
