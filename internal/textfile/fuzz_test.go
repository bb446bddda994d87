package textfile

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

var lineEnd = regexp.MustCompile("\r\n|\r|\n")

// FuzzRead checks that any bytes are refused or become clean text, and that text reads the same in every encoding.
func FuzzRead(f *testing.F) {
	for _, seed := range []string{"", "a\r\nb\rc\n", "\uFEFFä😀", "\xFF\xFE\xE4\x00\x00\xD8\r", "\xFE\xFF\x00", "a\n\xE4", "\uFEFFa\xE4", " # c\n\u200Bd\x1A"} {
		f.Add(seed)
	}
	path := filepath.Join(f.TempDir(), "file")
	f.Fuzz(func(t *testing.T, raw string) {
		read := func(content []byte) (string, error) {
			defer os.Remove(path) // some file systems flush a file that is overwritten
			if err := os.WriteFile(path, content, 0o600); err != nil {
				t.Fatal(err)
			}
			if decoded, err := Decode("file", path, 8); err == nil && decoded != DecodeBytes(content) {
				t.Errorf("a file gives %q, and its bytes %q", decoded, DecodeBytes(content))
			}
			text, err := Read("file", path, 8)
			return string(text), err
		}
		text, err := read([]byte(raw))
		if err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00")) {
			t.Fatalf("got %q", text)
		}
		if _, markedErr := read([]byte("\uFEFFa" + raw)); (markedErr == nil) != (utf8.ValidString(raw) && !strings.Contains(raw, "\x00")) {
			t.Fatalf("after the mark of UTF-8: %v", markedErr)
		} else if markedErr != nil {
			return
		}
		for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
			var content []byte
			for _, unit := range utf16.Encode([]rune("\uFEFF" + raw)) {
				content = order.AppendUint16(content, unit)
			}
			if got, err := read(content); err != nil || got != lineEnd.ReplaceAllString(raw, "\n") {
				t.Errorf("in %v: got %q, %v", order, got, err)
			}
		}
	})
}

// FuzzLines checks the lines, their numbers and their offsets against a plain split.
func FuzzLines(f *testing.F) {
	f.Add("a\r\n\n # caf\xE9\r\tb c\u00A0\n\uFEFFd\x1A")
	f.Fuzz(func(t *testing.T, text string) {
		var want []Line
		start := 0
		for i, end := range append(lineEnd.FindAllStringIndex(text, -1), []int{len(text), len(text)}) {
			if content := strings.TrimFunc(text[start:end[0]], IsBlank); content != "" && content[0] != '#' {
				want = append(want, Line{i + 1, content, start, end[0], end[1]})
			}
			start = end[1]
		}
		if got := slices.Collect(Lines(text)); !slices.Equal(got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
		for _, line := range want {
			word, rest := Word(line.Text)
			if !slices.Equal(append([]string{word}, strings.FieldsFunc(rest, IsBlank)...), strings.FieldsFunc(line.Text, IsBlank)) || rest != Trim(rest) {
				t.Errorf("%q is split into %q and %q", line.Text, word, rest)
			}
		}
	})
}
