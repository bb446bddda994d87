package backupfile

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"maps"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func FuzzRead(f *testing.F) {
	f.Add(written(f))
	f.Add(gzipped(written(f)))
	f.Add(sparse(f))
	f.Fuzz(func(t *testing.T, archive []byte) {
		var again bytes.Buffer
		w, files := NewWriter(&again, time.Unix(1e9, 0)), map[string]string{}
		_, err := Read(bytes.NewReader(archive), func(name string, content io.Reader) error {
			const mostOfGzip = 1032
			text, err := io.ReadAll(io.LimitReader(content, mostOfGzip*int64(len(archive))+1))
			if _, twice := files[name]; twice || !filepath.IsLocal(name) || len(text) > mostOfGzip*len(archive) {
				t.Fatalf("%q is passed on, with %d bytes", name, len(text))
			}
			files[name] = string(text)
			return errors.Join(err, w.Add(name, int64(len(text)), bytes.NewReader(text)))
		})
		switch {
		case errors.Is(err, ErrForeign), errors.Is(err, ErrTruncated), errors.Is(err, ErrDamaged):
		case err != nil && strings.Contains(err.Error(), "it is compressed with"):
		case err != nil:
			t.Fatalf("the error is not explained: %v", err)
		default:
			errFinish := w.Finish()
			if copied, err := read(again.Bytes()); errors.Join(err, errFinish) != nil || !maps.Equal(copied, files) {
				t.Fatal("the files do not come back:", err, errFinish)
			}
		}
	})
}

// sparse returns an archive with a sparse file of a terabyte.
func sparse(t testing.TB) []byte {
	t.Helper()
	// tar.Writer omits the PAX records of sparse files, so they are written under other names and
	// renamed afterwards.
	records := map[string]string{"XNU.sparse.major": "0", "XNU.sparse.minor": "1", "XNU.sparse.size": "1099511627776", "XNU.sparse.numblocks": "1", "XNU.sparse.map": "0,0"}
	return bytes.ReplaceAll(repack(t, false, tar.Header{Name: "db/000004.sst", PAXRecords: records}), []byte("XNU."), []byte("GNU."))
}

func TestASmallArchiveCannotAskForMuch(t *testing.T) {
	if _, err := Read(bytes.NewReader(sparse(t)), func(name string, _ io.Reader) error {
		if name != FormatName {
			return errors.New("the sparse file is passed on")
		}
		return nil
	}); !errors.Is(err, ErrForeign) {
		t.Error(err)
	}

	var archive bytes.Buffer
	w, list := NewWriter(&archive, time.Time{}), `{"files": [`+strings.Repeat("{},", 1<<20)+"{}]}"
	if err := errors.Join(w.Add(FormatName, 0, nil), w.Add(ManifestName, int64(len(list)), strings.NewReader(list))); err != nil {
		t.Fatal(err)
	}
	if _, err := read(archive.Bytes()); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "too large") {
		t.Error(err)
	}
}
