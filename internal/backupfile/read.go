package backupfile

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
)

// The ways in which an archive can be invalid. Read wraps these errors with the details.
var (
	ErrForeign   = errors.New("it is not an archive that weir backup made")
	ErrTruncated = errors.New("the archive is cut short")
	ErrDamaged   = errors.New("the archive is damaged")
)

const (
	maxFiles  = 250_000
	blockSize = 512
)

var dbFile = regexp.MustCompile(`^` + DBName + `/[A-Za-z0-9][A-Za-z0-9._-]{0,99}$`)

// Read calls visit for each file of an archive, which may be compressed with gzip. The first name
// is FORMAT, the others are simple names in db/, and no name occurs twice. The contents are
// verified only at the end, so they must not be trusted unless Read returns no error.
func Read(archive io.Reader, visit func(name string, content io.Reader) error) (*Manifest, error) {
	plain, err := uncompress(bufio.NewReaderSize(archive, 64<<10))
	if err != nil {
		return nil, explain(err)
	}
	r := &reader{source: counter{Reader: plain}, seen: map[string]bool{}}
	r.tar = tar.NewReader(&r.source)
	manifest, err := r.read(visit)
	return manifest, explain(err)
}

func uncompress(r *bufio.Reader) (io.Reader, error) {
	start, err := r.Peek(6)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case len(start) == 0:
		return nil, fmt.Errorf("%w: it is empty", ErrForeign)
	case bytes.HasPrefix(start, []byte("\x1f\x8b")):
		return gzip.NewReader(r)
	}
	for magic, name := range map[string]string{"\x28\xb5\x2f\xfd": "zstd", "\xfd7zXZ\x00": "xz", "BZh": "bzip2", "PK\x03\x04": "zip"} {
		if bytes.HasPrefix(start, []byte(magic)) {
			return nil, fmt.Errorf("it is compressed with %s, and Weir reads only gzip; uncompress it first", name)
		}
	}
	return r, nil
}

// explain rewords the errors of tar and gzip for an operator.
func explain(err error) error {
	_, corrupt := errors.AsType[flate.CorruptInputError](err)
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: the backup, or a copy of it, did not finish", ErrTruncated)
	case corrupt, errors.Is(err, gzip.ErrChecksum), errors.Is(err, gzip.ErrHeader), errors.Is(err, tar.ErrHeader), errors.Is(err, tar.ErrFieldTooLong):
		return fmt.Errorf("%w (%w)", ErrDamaged, err)
	}
	return err
}

type counter struct {
	io.Reader
	n int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.n += int64(n)
	return n, err
}

type reader struct {
	source counter
	tar    *tar.Reader
	files  []File
	seen   map[string]bool
}

func (r *reader) read(visit func(name string, content io.Reader) error) (*Manifest, error) {
	for {
		header, err := r.next()
		if err != nil {
			return nil, err
		}
		if header.Name == ManifestName {
			return r.finish(header.Size)
		}
		sum := sha256.New()
		content := io.TeeReader(r.tar, sum)
		if err := visit(header.Name, content); err != nil {
			return nil, err
		}
		if _, err := io.Copy(io.Discard, content); err != nil {
			return nil, err
		}
		r.files = append(r.files, File{header.Name, header.Size, hex.EncodeToString(sum.Sum(nil))})
	}
}

// next returns the next entry, after checking that such an entry is allowed at this position.
func (r *reader) next() (*tar.Header, error) {
	first := len(r.files) == 0
	h, err := r.tar.Next()
	switch {
	case first && (errors.Is(err, tar.ErrHeader) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)):
		return nil, fmt.Errorf("%w: it does not start like a tar file", ErrForeign)
	case errors.Is(err, io.EOF):
		return nil, fmt.Errorf("%w: it ends without its %s", ErrTruncated, ManifestName)
	case err != nil:
		return nil, err
	case first && h.Name != FormatName:
		return nil, fmt.Errorf("%w: it starts with %.100q, not with %s; a copy of a data folder needs only unpacking", ErrForeign, h.Name, FormatName)
	case h.Typeflag != tar.TypeReg:
		return nil, fmt.Errorf("%w: %.100q in it is a link, a folder or a device, not a plain file", ErrForeign, h.Name)
	case isSparse(h): // a few bytes of archive could expand to fill the disk
		return nil, fmt.Errorf("%w: %.100q in it is a sparse file", ErrForeign, h.Name)
	case !first && h.Name != ManifestName && !dbFile.MatchString(h.Name):
		return nil, fmt.Errorf("%w: it has a file %.100q, which no backup has", ErrForeign, h.Name)
	case r.seen[h.Name]:
		return nil, fmt.Errorf("%w: it has %s twice", ErrDamaged, h.Name)
	case len(r.files) > maxFiles:
		return nil, fmt.Errorf("%w: it has more than %d files", ErrForeign, maxFiles)
	}
	r.seen[h.Name] = true
	return h, nil
}

func isSparse(h *tar.Header) bool {
	for key := range h.PAXRecords {
		if strings.HasPrefix(key, "GNU.sparse.") {
			return true
		}
	}
	return false
}

// finish compares the files with the manifest, and reads the rest of the archive.
func (r *reader) finish(size int64) (*Manifest, error) {
	// A file's entry in the manifest takes less than 300 bytes. The size is limited because a
	// decoded empty entry takes far more memory than its text.
	if size > 64<<10+1<<10*int64(len(r.files)) {
		return nil, fmt.Errorf("%w: its %s is too large for %d files", ErrDamaged, ManifestName, len(r.files))
	}
	text, err := io.ReadAll(r.tar)
	if err != nil {
		return nil, err
	}
	var m Manifest
	if json.Unmarshal(text, &m) != nil {
		return nil, fmt.Errorf("%w: its %s cannot be read", ErrDamaged, ManifestName)
	}
	for i, listed := range m.Files {
		switch {
		case !r.seen[listed.Name]:
			return nil, fmt.Errorf("%w: %.100q is missing", ErrDamaged, listed.Name)
		case i >= len(r.files) || r.files[i] != listed:
			return nil, fmt.Errorf("%w: %s does not match its size, checksum or place in the manifest", ErrDamaged, listed.Name)
		}
	}
	if len(r.files) > len(m.Files) {
		return nil, fmt.Errorf("%w: %s is not in the manifest", ErrDamaged, r.files[len(m.Files)].Name)
	}
	return &m, r.readEnd()
}

// readEnd reads the zeros that end a tar: padding to the next block, and then at least two blocks.
// It reads to the end of the input, because gzip verifies its checksum only there.
func (r *reader) readEnd() error {
	end := (r.source.n+blockSize-1)/blockSize*blockSize + 2*blockSize
	buf := make([]byte, 8*blockSize)
	for {
		n, err := r.source.Read(buf)
		switch {
		case len(bytes.Trim(buf[:n], "\x00")) > 0:
			return fmt.Errorf("%w: more data follows its manifest", ErrDamaged)
		case errors.Is(err, io.EOF) && r.source.n < end:
			return io.ErrUnexpectedEOF
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
	}
}
