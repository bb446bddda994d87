package commitlog

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Log is a log that is open for writing. One goroutine, the writer, calls Frame, Commit, Rotate and Close. Any goroutine
// may call the other methods.
type Log struct {
	// mu guards the folder's list of files. It is not held during I/O.
	mu     sync.Mutex
	folder *Folder

	// start is the start that the next frame will name. end is the position after the last frame that is on disk.
	start atomic.Uint32
	end   atomic.Uint64

	// Only the writer uses the remaining fields.
	frame          Frame
	current        File
	file           vfs.File
	fileSize       int64
	previousLength uint32
	mark           vfs.File // nil if the commit mark cannot be written
	markBuf        []byte
}

// Open continues the log that Inspect has found, in a new segment, or begins a log in an empty folder. The folder belongs
// to the log from then on.
func Open(folder *Folder, found *Contents) (*Log, error) {
	l := &Log{folder: folder, current: File{Number: found.End.Segment}}
	l.start.Store(uint32(max(found.Start, 1)))
	l.setEnd(found.End)
	for number, file := range folder.files {
		var err error
		switch {
		case number > found.End.Segment: // its creation was interrupted
			err = errors.Join(l.Remove(number), folder.sync()) // synced, since its number is about to be used again
		case number == found.End.Segment: // a process that was killed may have written the last frame without syncing it
			err = syncAndClose(folder.fs.OpenReadWrite(folder.path(file.Name()), vfs.WriteCategoryUnspecified))
		}
		if err != nil {
			return nil, err
		}
	}
	if mark, err := folder.fs.OpenReadWrite(folder.path(MarkName), vfs.WriteCategoryUnspecified); err == nil {
		l.mark = mark
	}
	if err := l.Rotate(); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func syncAndClose(file vfs.File, err error) error {
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// End returns the position after the last frame that is on disk.
func (l *Log) End() Position {
	end := l.end.Load()
	return Position{Segment(end >> 32), uint32(end)}
}

func (l *Log) setEnd(end Position) {
	l.end.Store(uint64(end.Segment)<<32 | uint64(end.Offset))
	l.frame.reset(end)
}

// Start returns the start that was last set.
func (l *Log) Start() Segment { return Segment(l.start.Load()) }

// SetStart declares that the database has, on disk, all changes before the given segment. A recovery learns of that from
// the next frame, so the earlier segments must stay until that frame is committed.
func (l *Log) SetStart(start Segment) { l.start.Store(uint32(start)) }

// Frame returns the frame that the next Commit writes.
func (l *Log) Frame() *Frame { return &l.frame }

// Commit writes the frame, even if it is empty, and returns once it is on disk. After an error, the log must not be
// written again.
func (l *Log) Commit() error {
	encoded := l.frame.encode(l.current.salt, header{l.Start(), l.previousLength})
	end := Position{l.current.Number, l.frame.at.Offset + uint32(len(encoded))}
	if err := l.writeSynced(encoded, end); err != nil {
		return err
	}
	l.setEnd(end)
	return nil
}

// An fsync is cheaper if the file has not grown, since the file system then has no metadata to write. So a small frame that
// makes the file grow is followed by zeros, which the next frames overwrite.
const maxPaddedFrame, padding = 8 << 10, 64 << 10

// writeSynced appends the bytes that bring the log to end, syncs them, and updates the commit mark.
func (l *Log) writeSynced(b []byte, end Position) error {
	at := int64(end.Offset) - int64(len(b))
	if int64(end.Offset) > l.fileSize && len(b) > headerSize && len(b) <= maxPaddedFrame {
		b = append(b, make([]byte, padding)...)
	}
	if _, err := l.file.WriteAt(b, at); err != nil {
		return err
	}
	l.fileSize = max(l.fileSize, at+int64(len(b)))
	if err := l.file.SyncData(); err != nil {
		return err
	}
	if l.mark != nil {
		l.markBuf = encodeMark(l.markBuf, end)
		_, _ = l.mark.WriteAt(l.markBuf, 0) // the commit is durable even if this write fails
	}
	return nil
}

// Rotate ends the current segment, and begins the next with an empty frame. The frame must have no changes.
func (l *Log) Rotate() (err error) {
	if err := closeIfOpen(&l.file); err != nil {
		return err
	}
	f := l.folder
	l.previousLength, l.fileSize, l.current = l.End().Offset, 0, File{l.current.Number + 1, rand.Uint32() | 1}
	if l.file, err = f.fs.Create(f.path(l.current.Name()), vfs.WriteCategoryUnspecified); err != nil {
		return err
	}
	if err := f.sync(); err != nil {
		return err
	}
	l.mu.Lock()
	f.files[l.current.Number] = l.current
	l.mu.Unlock()
	l.frame.reset(Position{Segment: l.current.Number})
	return l.Commit()
}

// Files returns the files of all segments, in order.
func (l *Log) Files() []File {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.SortedFunc(maps.Values(l.folder.files), func(a, b File) int { return int(a.Number) - int(b.Number) })
}

// Remove deletes a segment that lies before the log's start.
func (l *Log) Remove(number Segment) error {
	l.mu.Lock()
	file := l.folder.files[number]
	delete(l.folder.files, number)
	l.mu.Unlock()
	return l.folder.fs.Remove(l.folder.path(file.Name()))
}

// Close closes the log's files.
func (l *Log) Close() error { return errors.Join(closeIfOpen(&l.file), closeIfOpen(&l.mark)) }

func closeIfOpen(file *vfs.File) (err error) {
	if *file != nil {
		err, *file = (*file).Close(), nil
	}
	return err
}
