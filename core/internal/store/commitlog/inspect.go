package commitlog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
)

// Problem describes damage that may have destroyed changes. Text is the rest of a sentence about File.
type Problem struct{ File, Text string }

// Contents is what a recovery finds in a log.
type Contents struct {
	// Start is the log's start, and End is the position after its last complete frame. Both are zero if the folder has
	// no complete frame.
	Start Segment
	End   Position
	// Changes has the last change of each key from Start on. The value of a deleted key is nil.
	Changes  map[string][]byte
	Problems []Problem
}

func (c *Contents) report(file, format string, args ...any) {
	c.Problems = append(c.Problems, Problem{file, fmt.Sprintf(format, args...)})
}

// Inspect reads the log from its start, and changes no file. It tells damage from the effects of a crash, lists the
// damage in Problems, and reads on behind it. An error means that the files could not be inspected.
func (f *Folder) Inspect() (*Contents, error) {
	mark, err := f.readMark()
	if err != nil {
		return nil, err
	}
	c := &Contents{Changes: map[string][]byte{}}
	segments, err := f.readFromStart(mark, c)
	if err != nil {
		return nil, err
	}
	for i, s := range segments {
		synced := uint32(0)
		if i+1 < len(segments) && segments[i+1].Number == s.Number+1 {
			synced = segments[i+1].last.previousLength
		}
		if mark.Segment == s.Number {
			synced = max(synced, mark.Offset)
		}
		c.add(s, synced)
	}
	return c, nil
}

// readFromStart reads the segments from the newest back to the log's start, and returns them in their order. It sets
// c.Start and c.End, and reports the segments that are missing.
func (f *Folder) readFromStart(mark Position, c *Contents) (segments []*segmentFrames, err error) {
	expected := mark.Segment // the next segment that has to exist, or 0
	for _, number := range slices.Backward(slices.Sorted(maps.Keys(f.files))) {
		if number < c.Start {
			break
		}
		s, err := f.readFrames(f.files[number])
		if err != nil {
			return nil, err
		}
		if len(s.frames) == 0 && len(segments) == 0 && number > mark.Segment {
			continue // a crash has interrupted the creation of this segment
		}
		if expected > number {
			c.report(expected.Pattern(), "is missing")
		}
		if len(s.frames) > 0 && c.Start == 0 {
			c.Start, c.End = s.last.start, Position{number, s.validLength}
		}
		segments, expected = append(segments, s), number-1
	}
	if expected >= max(c.Start, 1) {
		c.report(expected.Pattern(), "is missing")
	}
	slices.Reverse(segments)
	return segments, nil
}

// add applies the changes of a segment, of which at least the given number of bytes were synced.
func (c *Contents) add(s *segmentFrames, synced uint32) {
	switch {
	case s.framesAfterBreak:
		c.report(s.Name(), "is damaged at byte %d, and has later commits", s.validLength)
	case s.validLength < max(synced, headerSize):
		c.report(s.Name(), "is damaged or cut short at byte %d, of %d that were synced", s.validLength, max(synced, headerSize))
	}
	malformed := 0
	for _, changes := range s.frames {
		if !eachChange(changes, func(key, value []byte) { c.Changes[string(key)] = value }) {
			malformed++
		}
	}
	if malformed > 0 {
		c.report(s.Name(), "has %d commits that the store did not write", malformed)
	}
}

// segmentFrames holds the complete frames of a segment. A break is a place where no frame can be read.
type segmentFrames struct {
	File
	frames [][]byte // the changes of each frame
	last   header
	// validLength is the length of the frames before the first break.
	validLength      uint32
	framesAfterBreak bool
}

func (f *Folder) readFrames(file File) (*segmentFrames, error) {
	content, err := f.readFile(file)
	s, salt := &segmentFrames{File: file}, binary.LittleEndian.AppendUint32(nil, file.salt)
	for at, broken := 0, false; at < len(content); {
		h, changes, ok := decodeFrame(content[at:], file.salt)
		if !ok {
			skipped := bytes.Index(content[at+1:], salt)
			if skipped < 0 {
				break
			}
			at, broken = at+1+skipped, true
			continue
		}
		at += headerSize + len(changes)
		s.frames, s.last, s.framesAfterBreak = append(s.frames, changes), h, broken
		if !broken {
			s.validLength = uint32(at)
		}
	}
	return s, err
}

// readFile returns the content of a segment. A part that cannot be read, such as a bad sector, is returned as zeros
// unless it is the last part: there the zeros would pass for a frame that a crash has torn.
func (f *Folder) readFile(segment File) ([]byte, error) {
	file, err := f.fs.Open(f.path(segment.Name()))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	content := make([]byte, info.Size())
	const partSize = 64 << 10
	for at := 0; at < len(content); at += partSize {
		_, err = file.ReadAt(content[at:min(at+partSize, len(content))], int64(at))
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return content, err
}
