// Package backupfile writes and checks the archive that holds a backup. The archive is a tar of
// FORMAT, the files of db/, and finally a manifest. docs/durability.md describes the format. Users
// rely on it, so it must not change.
package backupfile

import (
	"archive/tar"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"time"
)

// The names in an archive. FormatName and DBName are the same as in a data folder.
const (
	FormatName   = "FORMAT"
	DBName       = "db"
	ManifestName = "MANIFEST.json"
)

// Manifest is the archive's last entry. It lists the files that precede it, in order.
type Manifest struct {
	// Created is when the backup began.
	Created time.Time `json:"created"`
	Files   []File    `json:"files"`
}

// File is one file of an archive.
type File struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// Writer writes an archive. Read refuses the archive unless Finish has been called.
type Writer struct {
	tar      *tar.Writer
	manifest Manifest
}

// NewWriter starts an archive.
func NewWriter(w io.Writer, created time.Time) *Writer {
	return &Writer{tar.NewWriter(w), Manifest{Created: created.UTC().Truncate(time.Second)}}
}

// Add appends a file. FORMAT must be the first.
func (w *Writer) Add(name string, size int64, content io.Reader) error {
	if err := w.begin(name, size); err != nil {
		return err
	}
	sum := sha256.New()
	if _, err := io.CopyN(io.MultiWriter(w.tar, sum), content, size); err != nil {
		return err
	}
	w.manifest.Files = append(w.manifest.Files, File{name, size, hex.EncodeToString(sum.Sum(nil))})
	return nil
}

// Finish appends the manifest.
func (w *Writer) Finish() error {
	text, err := json.MarshalIndent(w.manifest, "", "  ")
	if err != nil {
		return err
	}
	text = append(text, '\n')
	if err := w.begin(ManifestName, int64(len(text))); err != nil {
		return err
	}
	if _, err := w.tar.Write(text); err != nil {
		return err
	}
	return w.tar.Close()
}

func (w *Writer) begin(name string, size int64) error {
	return w.tar.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: name, Size: size, Mode: 0o600, ModTime: w.manifest.Created})
}
