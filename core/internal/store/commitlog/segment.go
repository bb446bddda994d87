// Package commitlog is the append-only log in which a single broker makes its changes durable.
//
// The log is a series of numbered files, its segments. A segment is a series of frames, and a frame is a list of
// changes, each of which sets or deletes one key. A frame is written with one call and synced before the next is
// written, so a crash can tear only the last frame.
//
// Every frame names the log's start, which is the first segment that a recovery has to read. The changes in earlier
// segments are in the database by then, but such a segment may still be kept for the bytes of a value.
//
// docs/durability.md describes the format.
package commitlog

import (
	"cmp"
	"fmt"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Suffix ends the name of every segment.
const Suffix = ".seg"

// Segment is the number of a segment. The first is 1.
type Segment uint32

// Position is a byte of the log.
type Position struct {
	Segment Segment
	Offset  uint32
}

// Compare orders positions from the oldest to the newest.
func (p Position) Compare(other Position) int {
	return cmp.Or(cmp.Compare(p.Segment, other.Segment), cmp.Compare(p.Offset, other.Offset))
}

// Pattern stands for the file name of a segment that is missing.
func (n Segment) Pattern() string { return fmt.Sprintf("%08d-*%s", uint32(n), Suffix) }

// File is a segment's file.
type File struct {
	Number Segment
	// salt is random, and begins each frame of the segment. Clients do not know it, so they cannot send a payload that
	// would be taken for a frame.
	salt uint32
}

const nameFormat = "%08d-%08x" + Suffix

// Name returns the file's name within its folder.
func (f File) Name() string { return fmt.Sprintf(nameFormat, uint32(f.Number), f.salt) }

// Folder is the folder that holds a log's segments. It may hold other files too.
type Folder struct {
	fs    vfs.FS
	dir   string
	files map[Segment]File
}

// List finds the segments in dir.
func List(fs vfs.FS, dir string) (*Folder, error) {
	names, err := fs.List(dir)
	folder := &Folder{fs: fs, dir: dir, files: map[Segment]File{}}
	for _, name := range names {
		var f File
		if _, err := fmt.Sscanf(name, nameFormat, &f.Number, &f.salt); err == nil && f.Number != 0 && f.Name() == name {
			folder.files[f.Number] = f
		}
	}
	return folder, err
}

// Empty reports whether the folder has no segment.
func (f *Folder) Empty() bool { return len(f.files) == 0 }

// Size returns the size of all segments.
func (f *Folder) Size() (size int64) {
	for _, file := range f.files {
		if info, err := f.fs.Stat(f.path(file.Name())); err == nil {
			size += info.Size()
		}
	}
	return size
}

func (f *Folder) path(name string) string { return f.fs.PathJoin(f.dir, name) }

// Name returns the name of a segment's file, or its Pattern if the file is missing.
func (f *Folder) Name(number Segment) string {
	if file, ok := f.files[number]; ok {
		return file.Name()
	}
	return number.Pattern()
}

func (f *Folder) sync() error { return syncAndClose(f.fs.OpenDir(f.dir)) }
