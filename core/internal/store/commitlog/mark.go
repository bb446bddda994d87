package commitlog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
)

// A log that has lost its end looks like a log that simply ended there. To tell the two apart, the log's end is written
// to a separate file, the commit mark, after each fsync. That file is never synced itself. After a power cut it may be
// out of date, torn or missing, and then detects less, but it never claims bytes that were not on disk.

// MarkName is the name of the commit mark's file.
const MarkName = "COMMITTED"

func encodeMark(buf []byte, end Position) []byte {
	buf = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(buf[:0], uint32(end.Segment)), end.Offset)
	return binary.LittleEndian.AppendUint32(buf, Checksum(buf))
}

// readMark returns the commit mark, or the zero value if its file is missing or invalid.
func (f *Folder) readMark() (Position, error) {
	file, err := f.fs.Open(f.path(MarkName))
	if errors.Is(err, fs.ErrNotExist) {
		return Position{}, nil
	} else if err != nil {
		return Position{}, err
	}
	defer file.Close()
	stored := encodeMark(nil, Position{})
	_, _ = io.ReadFull(file, stored) // a short read fails the comparison below
	end := Position{Segment(binary.LittleEndian.Uint32(stored)), binary.LittleEndian.Uint32(stored[4:])}
	if !bytes.Equal(encodeMark(nil, end), stored) {
		return Position{}, nil
	}
	return end, nil
}
