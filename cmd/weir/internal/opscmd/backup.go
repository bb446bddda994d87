package opscmd

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/internal/backupfile"
)

// Backup is weir backup.
type Backup struct {
	File   string            `arg:"" help:"The archive to write, or - for standard output. A name that ends in .gz or .tgz is compressed."`
	Force  bool              `help:"Replace the file if it exists."`
	Output cli.OutputFlag    `embed:""`
	Broker adminclient.Flags `embed:"" group:"Finding the broker" set:"timeout=5m"`
}

// backupSummary is what weir backup prints.
type backupSummary struct {
	File    string    `json:"file"`
	Bytes   int64     `json:"bytes"`
	Created time.Time `json:"created"`
}

// Run downloads a backup from the broker.
func (c *Backup) Run(ctx context.Context) error {
	if err := c.checkTarget(); err != nil {
		return err
	}
	api, err := c.Broker.Connect()
	if err != nil {
		return err
	}
	summary, report := backupSummary{File: c.File}, os.Stdout
	download := func(to io.Writer) error { return summary.download(ctx, api, to) }
	if c.File == "-" {
		report, err = os.Stderr, download(os.Stdout)
	} else {
		err = c.save(download)
	}
	if err != nil {
		return err
	}
	text := fmt.Sprintf("wrote %s to %s\n", bytesText(summary.Bytes), fileText(c.File, "standard output"))
	return c.Output.Print(report, summary, text)
}

func (c *Backup) checkTarget() error {
	switch info, err := os.Lstat(c.File); {
	case c.File == "-" && term.IsTerminal(int(os.Stdout.Fd())):
		return errors.New("standard output is a terminal; name a file, or redirect it")
	case c.File == "-":
	case c.File == "" || strings.HasSuffix(c.File, "/") || err == nil && !info.Mode().IsRegular():
		return fmt.Errorf("%q is not a plain file; name one, or - for standard output", c.File)
	case err == nil && !c.Force:
		return fmt.Errorf("%s exists; name another file, or pass --force to replace it", c.File)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	}
	return nil
}

// save downloads to a temporary file, and gives the file its name only once it is complete and synced.
func (c *Backup) save(download func(io.Writer) error) error {
	folder := filepath.Dir(c.File)
	temp, err := os.CreateTemp(folder, ".weir-backup-*") // with mode 0600
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("cannot write in the folder %s: %w", folder, pathErr.Err)
	} else if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	if err = download(temp); err == nil {
		err = temp.Sync()
	}
	if err := errors.Join(err, temp.Close()); err != nil {
		return err
	}
	// Without --force, prefer a hard link, because it cannot replace a file that has appeared meanwhile. Not every file
	// system has hard links, so fall back to a rename.
	if c.Force || os.Link(temp.Name(), c.File) != nil {
		if err = c.checkTarget(); err == nil {
			err = os.Rename(temp.Name(), c.File)
		}
	} else {
		err = os.Remove(temp.Name())
	}
	if err != nil {
		return err
	}
	entries, err := os.Open(folder)
	if errors.Is(err, fs.ErrPermission) { // the folder may be written but not read, so it cannot be synced
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(entries.Sync(), entries.Close())
}

// download copies the archive to the writer, and checks it against its manifest on the way.
func (s *backupSummary) download(ctx context.Context, api *adminclient.Client, to io.Writer) error {
	body, err := api.Open(ctx, http.MethodGet, "backup", nil, "application/x-tar")
	if err != nil {
		return err
	}
	defer body.Close()
	written := &countingWriter{to: to}
	to, finish := written, func() error { return nil }
	if strings.HasSuffix(s.File, ".gz") || strings.HasSuffix(s.File, ".tgz") {
		compressor := gzip.NewWriter(written)
		to, finish = compressor, compressor.Close
	}
	manifest, err := backupfile.Read(io.TeeReader(body, to), func(string, io.Reader) error { return nil })
	if err == nil {
		err = finish()
	}
	switch {
	case ctx.Err() != nil:
		return cli.ErrInterrupted
	case written.err != nil:
		return fmt.Errorf("the backup cannot be written: %w", written.err)
	case err != nil:
		return fmt.Errorf("the backup has failed: %w; the broker's log may say why", err)
	}
	s.Bytes, s.Created = written.bytes, manifest.Created
	return nil
}

// countingWriter counts the bytes written. It also keeps a write error, so that the caller can tell it from a read error.
type countingWriter struct {
	to    io.Writer
	bytes int64
	err   error
}

func (m *countingWriter) Write(p []byte) (int, error) {
	n, err := m.to.Write(p)
	m.bytes += int64(n)
	if err != nil {
		m.err = err
	}
	return n, err
}
