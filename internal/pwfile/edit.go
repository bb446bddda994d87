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

// The edits work on a file that would not load, since they are how it gets repaired.

// CheckName reports why a file cannot hold a user name.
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

// Set gives a user a hash: on the user's first line, and without any later ones, or on a new line.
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
		if copied = line.Next; hash != "" && !existed {
			out.WriteString(user + ":" + hash + remark(secret))
			copied = line.End
		}
		existed = true
	}
	out.WriteString(text[copied:])
	return out.String(), existed
}

// remark returns what follows a hash. After a plain-text password there is none: it would be part of it.
func remark(secret string) string {
	hash := hashIn(secret)
	if _, err := ParseHash(hash); err != nil {
		return ""
	}
	_, rest, _ := strings.Cut(secret, hash)
	return rest
}

// Upgrade hashes the plain-text passwords, and leaves the hashes as they are. That cannot be undone,
// so it refuses a file of which it does not understand every line. path is for errors.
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
