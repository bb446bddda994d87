// Package codecache manages the folders that wazero writes compiled modules to. Each module has one
// folder, which is verified before use. The number and the total size of the folders are limited.
//
// wazero's own checksum covers only part of its file, and a damaged offset would make it jump to an
// arbitrary address. So an entry is written under a temporary name, gets a checksum of all its
// files, and is then renamed. Any number of loads and processes may share a cache.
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
	// abandonedAge is the age at which a temporary folder is assumed to be left over from a killed process.
	abandonedAge = time.Hour
	sumFile      = "checksum"
)

// entryName matches the name of an entry or of a temporary folder. Other files in the cache's
// folder are never touched.
var entryName = regexp.MustCompile(`^wasm-[0-9a-f]{64}(\.[0-9]+)?$`)

// Entry is the cache's folder for one module.
type Entry struct {
	// Dir is the folder to give to wazero.
	Dir string
	// Hit reports that Dir was stored by an earlier Keep, and is intact.
	Hit bool

	finalDir string
	kept     bool
}

// Open returns the entry for a key. The key may be given in several parts.
func Open(root string, key ...[]byte) (*Entry, error) {
	hash := sha256.New()
	for _, part := range key {
		sum := sha256.Sum256(part)
		hash.Write(sum[:])
	}
	name := "wasm-" + hex.EncodeToString(hash.Sum(nil))
	e := &Entry{finalDir: filepath.Join(root, name)}
	if intact(e.finalDir) {
		e.Dir, e.Hit = e.finalDir, true
		return e, nil
	}
	_ = os.RemoveAll(e.finalDir) // if a damaged entry cannot be removed, Keep reports an error
	err := os.MkdirAll(root, 0o700)
	if err == nil {
		e.Dir, err = os.MkdirTemp(root, name+".")
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}

// Keep stores the entry and marks it as the most recently used. If the cache is then over its
// limits, Keep removes the oldest entries.
func (e *Entry) Keep() error {
	if e.Hit {
		e.kept = true
		_ = os.Chtimes(e.finalDir, time.Time{}, time.Now()) // a read-only cache is still useful
		return nil
	}
	sum, _, err := scanFiles(e.Dir, true)
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(e.Dir, sumFile), sum, 0o600); err != nil {
		return err
	}
	if err := os.Rename(e.Dir, e.finalDir); err != nil && !intact(e.finalDir) { // another load may have stored the entry first
		return err
	}
	prune(filepath.Dir(e.finalDir))
	return nil
}

// Close removes the entry's folder, unless Keep has stored the entry.
func (e *Entry) Close() {
	if !e.kept {
		_ = os.RemoveAll(e.Dir) // if this fails, prune removes the folder later
	}
}

func intact(dir string) bool {
	want, err := os.ReadFile(filepath.Join(dir, sumFile))
	if err != nil {
		return false
	}
	sum, _, err := scanFiles(dir, true)
	return err == nil && bytes.Equal(sum, want)
}

// scanFiles returns the total size of wazero's files in dir. If read is set, it also returns their checksum.
func scanFiles(dir string, read bool) (sum []byte, size int64, err error) {
	hash := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	err = filepath.WalkDir(dir, func(path string, file fs.DirEntry, err error) error {
		if err != nil || !file.Type().IsRegular() || file.Name() == sumFile {
			return err
		}
		info, err := file.Info()
		if err != nil {
			return err
		}
		size += info.Size()
		if !read {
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

// prune removes abandoned temporary folders, and the oldest entries beyond the limits. It ignores
// errors, because another process may be pruning too, and the next load tries again.
func prune(root string) {
	var entries []fs.FileInfo
	files, _ := os.ReadDir(root)
	for _, file := range files {
		info, err := file.Info()
		switch {
		case err != nil || !entryName.MatchString(file.Name()):
		case filepath.Ext(file.Name()) == "":
			entries = append(entries, info)
		case time.Since(info.ModTime()) > abandonedAge:
			_ = os.RemoveAll(filepath.Join(root, file.Name()))
		}
	}
	slices.SortFunc(entries, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	var total int64
	for i, entry := range entries {
		dir := filepath.Join(root, entry.Name())
		_, size, _ := scanFiles(dir, false)
		total += size
		if i >= maxEntries || i > 0 && total > maxBytes {
			_ = os.RemoveAll(dir)
		}
	}
}
