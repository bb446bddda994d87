package natslog

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/weirmq/weir/core/internal/cluster"
)

// After one failed write, JetStream writes nothing more until its server is restarted, although the server still
// routes messages. This file detects that state, and restarts the embedded server.

// Fault implements cluster.Transport.
func (t *Transport) Fault() error {
	e := t.server.Load()
	if e == nil {
		return nil
	}
	enabled := e.JetStreamEnabled() // read this first: the server logs the cause before it disables JetStream
	if cause := e.log.stoppedBy(); cause != "" || !enabled && !t.closing.Load() {
		return classifyFault(cmp.Or(cause, "JetStream has been turned off"), false)
	}
	return nil
}

// classifyFault turns the server's reason for stopping into an error. A lack of disk space or file descriptors may
// pass, so it is not fatal. A failed disk is fatal, as it is for a single broker: after a failed fsync, data that can
// be read back may not be on the disk. Any other cause is fatal only if it remains after one restart.
func classifyFault(cause string, restarted bool) error {
	const stopped = "the node's copy of the journal has stopped"
	broken := strings.Contains(cause, ": sync ") || strings.Contains(cause, syscall.EIO.Error())
	for _, shortage := range []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EMFILE, syscall.ENFILE} {
		if !broken && strings.Contains(cause, shortage.Error()) {
			return fmt.Errorf("%s: %w", stopped, shortage)
		}
	}
	if broken || restarted {
		return &cluster.Fatal{Reason: stopped + ": " + cause}
	}
	return errors.New(stopped + ": " + cause)
}

// Repair implements cluster.Transport.
func (t *Transport) Repair() error {
	t.restartMu.Lock()
	defer t.restartMu.Unlock()
	if t.closing.Load() {
		return nil
	}
	err := tryWrite(t.Dir)
	if err == nil {
		e := t.server.Load()
		if err := e.stop(t.streamName()); err != nil {
			return err
		}
		err = t.server.start(&t.Config, e.token)
	}
	if err != nil {
		return classifyFault(err.Error(), true)
	}
	return nil
}

// trialSize is the size of one of JetStream's blocks.
const trialSize = 8 << 20

// tryWrite checks that a block can be written in dir. That avoids a restart that would break the routes and then
// fail. The free space alone would not show an exhausted quota.
func tryWrite(dir string) error {
	name := filepath.Join(dir, "TRIAL")
	file, err := os.Create(name)
	if err != nil {
		return err
	}
	if err = os.Remove(name); err == nil {
		_, err = io.CopyN(file, rand.Reader, trialSize) // random, so that no file system can compress it
	}
	return errors.Join(err, file.Close())
}
