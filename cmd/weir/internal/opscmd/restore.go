package opscmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core"
)

// Restore is weir restore.
type Restore struct {
	File   string                `arg:"" help:"An archive of weir backup, perhaps compressed with gzip, or - for standard input."`
	Files  adminclient.FileFlags `embed:""`
	Output cli.OutputFlag        `embed:""`
}

// restoreSummary is what weir restore prints.
type restoreSummary struct {
	Data     string    `json:"data"`
	Created  time.Time `json:"created"`
	Sessions int64     `json:"sessions"`
	Queued   int64     `json:"queued"`
	Retained int64     `json:"retained"`
}

// Run unpacks a backup into the data folder.
func (c *Restore) Run(ctx context.Context) error {
	data, err := c.Files.DataFolder()
	if err != nil {
		return err
	}
	file := os.Stdin
	if c.File != "-" {
		if file, err = os.Open(c.File); err != nil {
			return err
		}
		defer file.Close()
	}
	if term.IsTerminal(int(file.Fd())) {
		return errors.New("standard input is a terminal; name a file, or redirect it")
	}
	archive := interruptible(ctx, file)
	defer archive.Close()
	found, err := core.Restore(archive, data)
	if err != nil {
		return fmt.Errorf("cannot restore %s: %w", fileText(c.File, "standard input"), err)
	}
	text := fmt.Sprintf("restored the backup of %s to %s: %s, %s, %s\n", timeText(found.Created), nameText(data),
		countText(found.Sessions, "session"), countText(found.Queued, "queued message"), countText(found.Retained, "retained message"))
	return c.Output.Print(os.Stdout, restoreSummary{data, found.Created, found.Sessions, found.Queued, found.Retained}, text)
}

// interruptible returns a reader that fails when ctx ends, even during a read that is blocked on a pipe.
func interruptible(ctx context.Context, from io.Reader) io.ReadCloser {
	out, in := io.Pipe()
	context.AfterFunc(ctx, func() { in.CloseWithError(cli.ErrInterrupted) })
	go func() {
		_, err := io.Copy(in, from)
		in.CloseWithError(err)
	}()
	return out
}
