package backupfile

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
)

var sample = map[string]string{FormatName: "weir store format 1\n", "db/000004.sst": strings.Repeat("table", 300), "db/marker.x.1": ""}

func written(t testing.TB) []byte {
	t.Helper()
	var out bytes.Buffer
	w := NewWriter(&out, time.Unix(1e9, 0))
	var err error
	for _, name := range slices.Sorted(maps.Keys(sample)) {
		err = errors.Join(err, w.Add(name, int64(len(sample[name])), strings.NewReader(sample[name])))
	}
	if err := errors.Join(err, w.Finish()); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func gzipped(plain []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write(plain)
	_ = w.Close()
	return out.Bytes()
}

func read(archive []byte) (map[string]string, error) {
	files := map[string]string{}
	_, err := Read(bytes.NewReader(archive), func(name string, content io.Reader) error {
		text, err := io.ReadAll(content)
		files[name] = string(text)
		return err
	})
	return files, err
}

func TestNoCutOrChangedByteGivesOtherFiles(t *testing.T) {
	for _, archive := range [][]byte{written(t), gzipped(written(t))} {
		if files, err := read(archive); err != nil || !maps.Equal(files, sample) {
			t.Fatal(files, err)
		}
		for i := range archive {
			// An archive that is shorter than one header cannot be distinguished from another kind of file.
			if _, err := read(archive[:i]); !errors.Is(err, ErrTruncated) && (i >= blockSize || !errors.Is(err, ErrForeign)) {
				t.Fatalf("cut at %d of %d: %v", i, len(archive), err)
			}
			changed := bytes.Clone(archive)
			changed[i] ^= 4
			files, err := read(changed)
			explained := errors.Is(err, ErrDamaged) || errors.Is(err, ErrForeign) || errors.Is(err, ErrTruncated)
			if !explained && (err != nil || !maps.Equal(files, sample)) {
				t.Fatalf("byte %d changed: %v", i, err)
			}
		}
	}
}

// repack copies the sample archive, and inserts the odd headers in place of its table file or, if
// keep is set, after that file.
func repack(t testing.TB, keep bool, odd ...tar.Header) []byte {
	t.Helper()
	var out bytes.Buffer
	r, w := tar.NewReader(bytes.NewReader(written(t))), tar.NewWriter(&out)
	for h, err := r.Next(); !errors.Is(err, io.EOF); h, err = r.Next() {
		table := h.Name == "db/000004.sst"
		if keep || !table {
			errHeader := w.WriteHeader(h)
			_, errCopy := io.Copy(w, r)
			err = errors.Join(errHeader, errCopy)
		}
		if table && len(odd) > 0 {
			err = errors.Join(err, w.WriteHeader(&odd[0]))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	_ = w.Close()
	return out.Bytes()
}

func TestOddArchivesAreNamed(t *testing.T) {
	for i, c := range []struct {
		archive []byte
		want    string
	}{
		{nil, "it is empty"},
		{[]byte(strings.Repeat("listen = 1\n", 100)), "does not start like a tar"},
		{[]byte("\x28\xb5\x2f\xfd...."), "zstd"},
		{written(t)[2*blockSize:], `starts with "db/000004.sst"`},
		{append(written(t), written(t)...), "more data follows"},
		{repack(t, false), `"db/000004.sst" is missing`},
		{repack(t, false, tar.Header{Name: "db/000004.sst"}), "db/000004.sst does not match"},
		{repack(t, true, tar.Header{Name: "db/000004.sst"}), "twice"},
		{repack(t, true, tar.Header{Name: "db/000005.sst"}), "manifest"},
		{repack(t, true, tar.Header{Name: "db/x", Typeflag: tar.TypeSymlink, Linkname: ".."}), "not a plain file"},
		{repack(t, true, tar.Header{Name: "db/x", Typeflag: tar.TypeLink, Linkname: FormatName}), "not a plain file"},
		{repack(t, true, tar.Header{Name: "../x"}), "no backup has"},
		{repack(t, true, tar.Header{Name: "/db/x"}), "no backup has"},
		{repack(t, true, tar.Header{Name: "db/.."}), "no backup has"},
		{repack(t, true, tar.Header{Name: "db/a/../../x"}), "no backup has"},
		{repack(t, true, tar.Header{Name: "admin-token"}), "no backup has"},
	} {
		if _, err := read(c.archive); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%d: got %v, want %q", i, err, c.want)
		}
	}
}
