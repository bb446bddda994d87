// Package codecache keeps the folders that wazero writes compiled modules to: one for each module,
// checked before use, and bounded in number and size.
//
// wazero has a checksum for only a part of its file, and would jump to wherever a damaged offset
// points. So an entry is made under a temporary name, gets a checksum of all its files, and is then
// renamed. Any number of loads and processes may share a cache.
package codecache

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"
)

const (
	maxEntries = 32
	maxBytes   = 512 << 20
	// abandoned is the age at which a temporary folder is taken for that of a killed process.
	abandoned = time.Hour
	sumFile   = "checksum"
)

// ours matches an entry or a temporary folder. Nothing else in the cache's folder is touched.
var ours = regexp.MustCompile(`^wasm-[0-9a-f]{64}(\.[0-9]+)?$`)

// Entry is the place for one module.
type Entry struct {
	// Dir is the folder to give to wazero.
	Dir string
	// Hit tells that Dir is intact and from an earlier Keep.
	Hit bool

	home string
	kept bool
}

// Open returns the entry for a key, which is made of all its parts.
func Open(root string, key ...[]byte) (*Entry, error) {
	hash := sha256.New()
	for _, part := range key {
		sum := sha256.Sum256(part)
		hash.Write(sum[:])
	}
	name := "wasm-" + hex.EncodeToString(hash.Sum(nil))
	e := &Entry{home: filepath.Join(root, name)}
	if intact(e.home) {
		e.Dir, e.Hit = e.home, true
		return e, nil
	}
	_ = os.RemoveAll(e.home) // if it stays, Keep fails
	err := os.MkdirAll(root, 0o700)
	if err == nil {
		e.Dir, err = os.MkdirTemp(root, name+".")
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}

// Keep makes the entry the most recent one, and removes the oldest if there are too many.
func (e *Entry) Keep() error {
	if e.Hit {
		e.kept = true
		_ = os.Chtimes(e.home, time.Time{}, time.Now()) // a cache that cannot be written is still of use
		return nil
	}
	sum, _, err := survey(e.Dir, true)
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(e.Dir, sumFile), sum, 0o600); err != nil {
		return err
	}
	if err := os.Rename(e.Dir, e.home); err != nil && !intact(e.home) { // another load may have been quicker
		return err
	}
	prune(filepath.Dir(e.home))
	return nil
}

// Close removes the entry unless it was kept.
func (e *Entry) Close() {
	if !e.kept {
		_ = os.RemoveAll(e.Dir) // or prune does, later
	}
}

func intact(dir string) bool {
	want, err := os.ReadFile(filepath.Join(dir, sumFile))
	if err != nil {
		return false
	}
	sum, _, err := survey(dir, true)
	return err == nil && bytes.Equal(sum, want)
}

// survey returns the size of wazero's files in dir, and with read, their checksum.
func survey(dir string, read bool) (sum []byte, size int64, err error) {
	hash := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	err = filepath.WalkDir(dir, func(path string, file fs.DirEntry, err error) error {
		if err != nil || !file.Type().IsRegular() || file.Name() == sumFile {
			return err
		}
		info, err := file.Info()
		if err != nil {
			return err
		}
		if size += info.Size(); !read {
			return nil
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = io.Copy(hash, f)
		return err
	})
	return hex.AppendEncode(nil, hash.Sum(nil)), size, err
}

// prune ignores errors: another process may be at the same work, and the next load tries again.
func prune(root string) {
	var entries []fs.FileInfo
	files, _ := os.ReadDir(root)
	for _, file := range files {
		info, err := file.Info()
		switch {
		case err != nil || !ours.MatchString(file.Name()):
		case filepath.Ext(file.Name()) == "":
			entries = append(entries, info)
		case time.Since(info.ModTime()) > abandoned:
			_ = os.RemoveAll(filepath.Join(root, file.Name()))
		}
	}
	slices.SortFunc(entries, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	var total int64
	for i, entry := range entries {
		dir := filepath.Join(root, entry.Name())
		_, size, _ := survey(dir, false)
		if total += size; i >= maxEntries || i > 0 && total > maxBytes {
			_ = os.RemoveAll(dir)
		}
	}
}
