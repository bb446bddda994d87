package commitlog

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func inspect(t *testing.T, fs vfs.FS) (*Folder, *Contents) {
	t.Helper()
	folder, err := List(fs, "/")
	must(t, err)
	contents, err := folder.Inspect()
	must(t, err)
	return folder, contents
}

func open(t *testing.T, fs vfs.FS) *Log {
	t.Helper()
	l, err := Open(inspect(t, fs))
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	return l
}

// threeSegments writes the keys 0 to 5, one in each frame and two in each segment, and returns the segments' names.
func threeSegments(t *testing.T, fs vfs.FS) (names []string) {
	t.Helper()
	l := open(t, fs)
	for i := range 6 {
		if i == 2 || i == 4 {
			must(t, l.Rotate())
		}
		l.Frame().Set(fmt.Append(nil, i), []byte("value"))
		must(t, l.Commit())
	}
	for _, file := range l.Files() {
		names = append(names, file.Name())
	}
	return names
}

// rewrite replaces a file's content, without any zeros at its end, with what change makes of it. A nil result removes the file.
func rewrite(t *testing.T, fs vfs.FS, name string, change func([]byte) []byte) {
	t.Helper()
	file, err := fs.Open("/" + name)
	must(t, err)
	content, err := io.ReadAll(file)
	must(t, errors.Join(err, file.Close(), fs.Remove("/"+name)))
	if content = change(bytes.TrimRight(content, "\x00")); content != nil {
		file, err = fs.Create("/"+name, vfs.WriteCategoryUnspecified)
		must(t, err)
		_, err = file.Write(content)
		must(t, errors.Join(err, file.Close()))
	}
}

func TestDamageIsToldFromATornEnd(t *testing.T) {
	const frameSize = headerSize + 9
	remove := func([]byte) []byte { return nil }
	dropLastFrame := func(b []byte) []byte { return b[:len(b)-frameSize] }
	flip := func(at int) func([]byte) []byte { return func(b []byte) []byte { b[at]++; return b } }
	for _, c := range []struct {
		segment int
		change  func([]byte) []byte
		marked  bool
		want    string
		keys    int
	}{
		{2, flip(headerSize + frameSize + 21), false, "", 5},
		{2, flip(headerSize + frameSize + 21), true, "cut short at byte 49, of 78", 5},
		{2, flip(headerSize + 21), false, "has later commits", 5},
		{2, flip(0), false, "has later commits", 6},
		{2, remove, true, "00000003-*.seg is missing", 4},
		{2, func([]byte) []byte { return []byte{} }, true, "cut short at byte 0", 4},
		{1, dropLastFrame, false, "cut short at byte 49, of 78", 5},
		{1, remove, false, "00000002-*.seg is missing", 4},
		{0, remove, false, "00000001-*.seg is missing", 4},
	} {
		fs := vfs.NewMem()
		rewrite(t, fs, threeSegments(t, fs)[c.segment], c.change)
		if !c.marked {
			rewrite(t, fs, MarkName, remove)
		}
		_, found := inspect(t, fs)
		problems := ""
		for _, p := range found.Problems {
			problems += p.Error()
		}
		if !strings.Contains(problems, c.want) || c.want == "" && problems != "" || len(found.Changes) != c.keys {
			t.Errorf("want %q and %d keys, got %q and %d", c.want, c.keys, problems, len(found.Changes))
		}
	}
}

func TestALogGoesOnAfterATornFrame(t *testing.T) {
	fs := vfs.NewMem()
	rewrite(t, fs, threeSegments(t, fs)[2], func(b []byte) []byte { return append(b, b[headerSize:2*headerSize]...) })
	l := open(t, fs)
	l.SetStart(2)
	l.Frame().Delete([]byte("5"))
	must(t, errors.Join(l.Commit(), l.Remove(1)))
	_, found := inspect(t, fs)
	want := map[string][]byte{"2": []byte("value"), "3": []byte("value"), "4": []byte("value"), "5": nil}
	if len(found.Problems) > 0 || !maps.EqualFunc(found.Changes, want, bytes.Equal) || found.End != l.End() {
		t.Errorf("%+v", found)
	}
}

// A power cut can tear the last frame in front of a payload that looks like a frame.
func TestAPayloadCannotPassForALaterCommit(t *testing.T) {
	fs := vfs.NewMem()
	l := open(t, fs)
	var forged Frame
	forged.reset(Position{})
	l.Frame().Set([]byte("key"), forged.encode(l.current.salt+2, header{1, math.MaxUint32}))
	must(t, l.Commit())
	rewrite(t, fs, l.current.Name(), func(b []byte) []byte { clear(b[headerSize:][:8]); return b })
	rewrite(t, fs, MarkName, func([]byte) []byte { return nil })
	if _, found := inspect(t, fs); len(found.Problems) > 0 || len(found.Changes) > 0 {
		t.Errorf("%+v", found)
	}
}

func FuzzChanges(f *testing.F) {
	var sample Frame
	sample.reset(Position{})
	sample.Set([]byte("a long first key"), nil)
	sample.Delete([]byte("a long first"))
	sample.Set([]byte("a long third key"), []byte("value"))
	f.Add(sample.buf[headerSize:])
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var again Frame
		again.reset(Position{})
		var first, second []string
		describe := func(key, value []byte) string { return fmt.Sprintf("%q %q %v", key, value, value == nil) }
		eachChange(encoded, func(key, value []byte) {
			first = append(first, describe(key, value))
			if value == nil {
				again.Delete(key)
			} else {
				again.Set(key, value)
			}
		})
		ok := eachChange(again.buf[headerSize:], func(key, value []byte) { second = append(second, describe(key, value)) })
		if !ok || fmt.Sprint(first) != fmt.Sprint(second) {
			t.Fatalf("%v come back as %v", first, second)
		}
	})
}
