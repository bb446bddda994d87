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

// After one failed write, JetStream writes nothing more until its server is restarted. The server goes on routing.

// Fault implements cluster.Transport.
func (t *Transport) Fault() error {
	e := t.server.Load()
	if e == nil {
		return nil
	}
	enabled := e.JetStreamEnabled() // it logs the cause first
	if cause := e.log.stoppedBy(); cause != "" || !enabled && !t.closing.Load() {
		return fault(cmp.Or(cause, "JetStream has been turned off"), false)
	}
	return nil
}

// fault judges what the server has said. A shortage may pass. A disk that has failed ends the node, as it does a single
// broker; after a failed fsync, what is read back may not be on it. Any other cause is worth one restart.
func fault(cause string, restarted bool) error {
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
	t.restart.Lock()
	defer t.restart.Unlock()
	if t.closing.Load() {
		return nil
	}
	err := tryWrite(t.Dir)
	if err == nil {
		e := t.server.Load()
		e.stop(t.streamName())
		err = t.server.start(&t.Config, e.token)
	}
	if err != nil {
		return fault(err.Error(), true)
	}
	return nil
}

// trialSize is one of JetStream's blocks.
const trialSize = 8 << 20

// tryWrite spares a restart that would fail, and break the routes for nothing. The free space would not show a quota.
func tryWrite(dir string) error {
	name := filepath.Join(dir, "TRIAL")
	file, err := os.Create(name)
	if err != nil {
		return err
	}
	if err = os.Remove(name); err == nil {
		_, err = io.CopyN(file, rand.Reader, trialSize) // which no file system compresses
	}
	return errors.Join(err, file.Close())
}
