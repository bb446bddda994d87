package commitlog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Extent is a range of bytes in a segment, with their checksum.
type Extent struct {
	Position
	Length, Checksum uint32
}

// Reader reads extents. It keeps the segment of the last extent open, until Close.
type Reader struct {
	folder *Folder
	find   func(Segment) (File, bool)

	current File
	file    vfs.File
	size    int64
}

// Reader returns a reader for a log that is not open.
func (f *Folder) Reader() Reader { return Reader{folder: f, find: f.find} }

// Reader returns a reader of the log. The caller must keep the segments that it reads from being removed.
func (l *Log) Reader() Reader { return Reader{folder: l.folder, find: l.find} }

func (f *Folder) find(number Segment) (File, bool) {
	file, ok := f.files[number]
	return file, ok
}

func (l *Log) find(number Segment) (File, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.folder.find(number)
}

func (p *Problem) Error() string { return p.File + " " + p.Text }

// SegmentSize returns the size of a segment's file. If the file is missing, the error is a *Problem.
func (r *Reader) SegmentSize(number Segment) (int64, error) {
	if r.file != nil && r.current.Number == number {
		return r.size, nil
	}
	if err := r.Close(); err != nil {
		return 0, err
	}
	segment, listed := r.find(number)
	if !listed {
		return 0, &Problem{number.Pattern(), "is missing"}
	}
	file, err := r.folder.fs.Open(r.folder.path(segment.Name()))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, &Problem{segment.Name(), "is missing"}
	} else if err != nil {
		return 0, err
	}
	info, err := file.Stat()
	if err != nil {
		return 0, errors.Join(err, file.Close())
	}
	r.current, r.file, r.size = segment, file, info.Size()
	return r.size, nil
}

// Check returns a *Problem if the extent's segment is missing, or too short to hold the extent.
func (r *Reader) Check(e Extent) error {
	size, err := r.SegmentSize(e.Segment)
	if end := int64(e.Offset) + int64(e.Length); err == nil && size < end {
		return &Problem{r.current.Name(), fmt.Sprintf("is cut short at byte %d, and should have at least %d", size, end)}
	}
	return err
}

// Read returns the bytes of an extent. If they are missing or damaged, the error is a *Problem.
func (r *Reader) Read(e Extent) ([]byte, error) {
	if err := r.Check(e); err != nil {
		return nil, err
	}
	b := make([]byte, e.Length)
	if _, err := r.file.ReadAt(b, int64(e.Offset)); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.EIO) {
		return nil, err
	}
	if Checksum(b) != e.Checksum {
		return nil, &Problem{r.current.Name(), fmt.Sprintf("is damaged in the %d bytes from byte %d", e.Length, e.Offset)}
	}
	return b, nil
}

// Close closes the open segment, if there is one.
func (r *Reader) Close() error { return closeIfOpen(&r.file) }
