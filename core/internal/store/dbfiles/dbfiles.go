// Package dbfiles reads the files of a Pebble database without opening the database or changing any file.
//
// Pebble's own recovery mistakes many kinds of damage for the effects of a crash: it stops at the first bad record of
// the manifest or the newest write-ahead log, and does not notice a missing log. [Inspect] tells damage from a crash,
// and [Files.Scan] continues past the damage.
//
// The package supports only what package store writes: point keys, in the pinned [Format]. In its comments, a log is
// a write-ahead log, and a break is a place in a log or manifest where a record cannot be read.
package dbfiles

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/atomicfs"
)

// Format is the version of Pebble's format that the store uses. Raising it changes the store's format.
const Format = pebble.FormatTableFormatV6

// Problem describes damage to one file.
type Problem struct {
	// File is a name in the database's folder, or a pattern for a name. Text is the rest of a sentence about the file.
	File, Text string
	// Lossy is set if writes may have been lost. From and To are then the bounds of their keys, if those are known.
	Lossy    bool
	From, To []byte
}

// Files is the result of Inspect.
type Files struct {
	Problems []Problem
	// Bytes is the size of the tables and log records that are in use.
	Bytes int64

	fs                    vfs.FS
	dir                   string
	names                 []string
	tables, logs, options []uint64 // the numbers of the files that exist, in order

	manifest manifest
	// manifestUnreliable is set if the manifest cannot tell which files are in use. Scan then reads all files.
	manifestUnreliable bool
	damagedLogs        map[uint64]bool
}

func tableName(number uint64) string   { return fmt.Sprintf("%06d.sst", number) }
func logName(number uint64) string     { return fmt.Sprintf("%06d.log", number) }
func optionsName(number uint64) string { return fmt.Sprintf("OPTIONS-%06d", number) }

func numberIn(name, prefix, suffix string) (uint64, bool) {
	name, hasPrefix := strings.CutPrefix(name, prefix)
	name, hasSuffix := strings.CutSuffix(name, suffix)
	number, err := strconv.ParseUint(name, 10, 64)
	return number, hasPrefix && hasSuffix && err == nil
}

func list(fs vfs.FS, dir string) (f *Files, err error) {
	f = &Files{fs: fs, dir: dir, damagedLogs: map[uint64]bool{}}
	if f.names, err = fs.List(dir); err != nil {
		return nil, err
	}
	numbered := func(prefix, suffix string) (numbers []uint64) {
		for _, name := range f.names {
			if number, ok := numberIn(name, prefix, suffix); ok {
				numbers = append(numbers, number)
			}
		}
		slices.Sort(numbers)
		return numbers
	}
	f.tables, f.logs, f.options = numbered("", ".sst"), numbered("", ".log"), numbered("OPTIONS-", "")
	return f, nil
}

// Used reports whether anything has been written to the database in dir, which need not exist.
func Used(disk vfs.FS, dir string) (bool, error) {
	f, err := list(disk, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	for _, number := range f.logs {
		if info, err := disk.Stat(f.path(logName(number))); err != nil || info.Size() > trailerSize {
			return true, err
		}
	}
	return len(f.tables) > 0, nil
}

// Inspect checks the database's files against their checksums and against each other. It reads only the newest
// tables, up to budget bytes. Damage is listed in Problems; an error means that the files could not be inspected.
func Inspect(fs vfs.FS, dir string, budget int64) (*Files, error) {
	f, err := list(fs, dir)
	if err != nil {
		return nil, err
	}
	for _, check := range []func() error{f.checkFormat, f.checkOptions, f.readManifest, f.checkLogs, func() error { return f.checkTables(budget) }} {
		if err := check(); err != nil {
			return nil, err
		}
	}
	if f.manifestUnreliable && f.manifest.torn {
		// A file is missing too, so the manifest's incomplete end is damage, and not the effect of a crash.
		f.Problems = slices.Insert(f.Problems, 0, f.manifest.damage())
	}
	return f, nil
}

// Stale reports whether Scan may return keys that had been deleted, or values that had been replaced.
func (f *Files) Stale() bool {
	return f.manifestUnreliable || slices.ContainsFunc(f.Problems, func(p Problem) bool { return p.Lossy })
}

func (f *Files) path(name string) string { return f.fs.PathJoin(f.dir, name) }
func (f *Files) has(name string) bool    { return slices.Contains(f.names, name) }

func (f *Files) report(file, format string, args ...any) *Problem {
	f.Problems = append(f.Problems, Problem{File: file, Text: fmt.Sprintf(format, args...)})
	return &f.Problems[len(f.Problems)-1]
}

// reportMissing reports that a file is missing. The manifest may be wrong to expect the file, so it is no longer trusted.
func (f *Files) reportMissing(file, what string) *Problem {
	f.manifestUnreliable = true
	if f.manifest.edits > 0 {
		what += ", or " + f.manifest.name + " has lost its end"
	}
	p := f.report(file, "%s", what)
	p.Lossy = true
	return p
}

func (f *Files) marker(name string) (string, error) {
	marker, value, err := atomicfs.LocateMarkerInListing(f.fs, f.dir, name, f.names)
	if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
		return "", err
	} else if err != nil {
		f.report("marker.*", "has a damaged name (%v)", err)
		return "", nil
	}
	if value == "" {
		f.report("marker."+name+".*", "is missing")
	}
	return value, marker.Close()
}

func (f *Files) checkFormat() error {
	version, err := f.marker("format-version")
	if version != "" && version != Format.String() {
		f.report("marker.format-version.*", "names Pebble's format %.20q, not %s", version, Format)
	}
	return err
}

// checkOptions checks the OPTIONS file as Pebble does when it opens the database. The file holds no data, and may be
// missing.
func (f *Files) checkOptions() error {
	if len(f.options) == 0 {
		return nil
	}
	name := optionsName(slices.Max(f.options))
	file, err := f.fs.Open(f.path(name))
	if err != nil {
		return err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, 1<<20))
	if err == nil {
		options := new(pebble.Options)
		options.EnsureDefaults()
		err = options.CheckCompatibility(f.dir, string(text))
	}
	if err != nil {
		f.report(name, "cannot be read (%.80q)", err)
	}
	return nil
}

// liveTables returns the numbers of the tables that are in use, whether or not their files exist.
func (f *Files) liveTables() []uint64 {
	if f.manifest.edits == 0 {
		return f.tables
	}
	return slices.Sorted(maps.Keys(f.manifest.tables))
}

func (f *Files) liveLogs() []uint64 {
	first, _ := slices.BinarySearch(f.logs, f.manifest.firstLog)
	return f.logs[first:]
}
