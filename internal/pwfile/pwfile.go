// Package pwfile reads and edits Mosquitto's password files, for the broker and for weir passwd.
package pwfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/weirmq/weir/internal/textfile"
)

// File is a validated password file. It never changes.
type File struct {
	// users maps each name to its hash. The hashes are slices of the file's text, which take less
	// memory than parsed hashes.
	users map[string]string
	// decoy is a hash with the most common cost in the file. Lookup returns it for unknown users.
	decoy string
}

// Load reads a password file.
func Load(path string) (*File, error) {
	text, err := read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

func read(path string) (string, error) { return textfile.Decode("password file", path, 1024) }

// Parse is like Load, but takes the file's text. path is used only in errors.
func Parse(path, text string) (*File, error) {
	f := &File{users: map[string]string{}}
	counts, most := map[Cost]int{}, 0
	for line := range textfile.Lines(text) {
		name, secret, found := split(line)
		if !found { // Mosquitto also skips a line without a colon
			continue
		}
		encoded := hashIn(secret)
		hash, err := ParseHash(encoded)
		switch {
		case !utf8.ValidString(name):
			err = textfile.ErrNotUTF8
		case name == "":
			err = errors.New("there is no user name before the colon; write NAME:HASH")
		case secret == "":
			err = errors.New("there is no password after the colon; set one with weir passwd, or remove the line")
		case err == nil && f.users[name] != "":
			err = fmt.Errorf("the user %.100q is on line %d already; remove one of the two", name, firstLine(text, name))
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", textfile.Place(path, line.Number), err)
		}
		f.users[name] = encoded
		counts[hash.Cost]++
		if counts[hash.Cost] > most {
			f.decoy, most = encoded, counts[hash.Cost]
		}
	}
	return f, nil
}

// Lookup returns a user's hash. For an unknown user it returns a hash with the file's most common
// cost, so that the caller can spend the same time on checking the password. That hash belongs to
// another user, so the caller must ignore the result. hash is nil only if the file has no users.
func (f *File) Lookup(name string) (hash *Hash, known bool) {
	encoded, known := f.users[name]
	if !known {
		encoded = f.decoy
	}
	h, err := ParseHash(encoded)
	if err != nil {
		return nil, false
	}
	return &h, known
}

func split(line textfile.Line) (name, secret string, found bool) {
	name, secret, found = strings.Cut(line.Text, ":")
	return textfile.Trim(name), textfile.Trim(secret), found
}

// hashIn returns the hash without what may follow it: further fields, which Mosquitto ignores, or a comment.
func hashIn(secret string) string {
	secret = strings.TrimLeft(secret, ":")
	for _, mark := range [...]string{":", "#"} {
		secret, _, _ = strings.Cut(secret, mark)
	}
	return textfile.Trim(secret)
}

func firstLine(text, user string) int {
	for line := range textfile.Lines(text) {
		if name, _, found := split(line); found && name == user {
			return line.Number
		}
	}
	return 0
}
