// Package dbfiles reads the files of a Pebble database without opening it, and changes none.
//
// Pebble's own recovery takes much damage for the marks of a crash: it stops at the first bad record
// of the manifest or the newest log, and does not miss a log. [Inspect] tells the two apart, and
// [Files.Scan] reads on past the damage.
//
// It knows what the store writes, and no more: point keys, in the pinned format.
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

// Format is pinned: raising it changes the store's format.
const Format = pebble.FormatTableFormatV6

// Problem is damage to one file.
type Problem struct {
	// File is a name in the database's folder, or a pattern for one.
	File, Text string
	// Lossy is set if changes may have been lost. From and To then bound their keys, if those are known.
	Lossy    bool
	From, To []byte
}

// Files is what Inspect has found.
type Files struct {
	Problems []Problem
	// Bytes is the size of the tables and log records that are in use.
	Bytes int64

	fs                    vfs.FS
	dir                   string
	names                 []string
	tables, logs, options []uint64 // the numbers of those on disk, in order

	manifest manifest
	// adrift is set if the manifest cannot say which files are in use, so that all count.
	adrift      bool
	damagedLogs map[uint64]bool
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

// Inspect checks the database's files against their checksums and each other. Of the tables it reads
// the newest, up to budget bytes. An error means that it could not look, not that there is damage.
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
	if f.adrift && f.manifest.torn { // what looked like a crash has had consequences
		f.Problems = slices.Insert(f.Problems, 0, f.manifest.damage())
	}
	return f, nil
}

// Stale reports whether Scan may bring keys that had been deleted, or values that had been replaced.
func (f *Files) Stale() bool {
	return f.adrift || slices.ContainsFunc(f.Problems, func(p Problem) bool { return p.Lossy })
}

func (f *Files) path(name string) string { return f.fs.PathJoin(f.dir, name) }
func (f *Files) has(name string) bool    { return slices.Contains(f.names, name) }

func (f *Files) report(file, format string, args ...any) *Problem {
	f.Problems = append(f.Problems, Problem{File: file, Text: fmt.Sprintf(format, args...)})
	return &f.Problems[len(f.Problems)-1]
}

// reportMissing is for something that is gone, unless the manifest is wrong to expect it.
func (f *Files) reportMissing(file, what string) *Problem {
	if f.adrift = true; f.manifest.edits > 0 {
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

// checkOptions asks what Pebble will ask. The file holds no data, and Pebble does without it.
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

// liveTables returns the numbers of the tables that count, whether or not they are there.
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
