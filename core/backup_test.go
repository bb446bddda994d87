package core_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/netio/memory"
)

func TestABackupRestoresAndCloseDoesNotWaitForItsWriter(t *testing.T) {
	b := start(t, core.Config{Driver: memory.New(1)})
	must(t, b.Publish(t.Context(), core.Message{Topic: "t", Payload: []byte("kept"), QoS: 1, Retain: true}))
	var archive bytes.Buffer
	must(t, b.Backup(t.Context(), &archive))
	dir := t.TempDir()
	found, err := core.Restore(&archive, dir)
	must(t, err)
	if stats := start(t, core.Config{Driver: memory.New(1), DataDir: dir}).Stats(); found.Retained != 1 || found.Created.IsZero() || stats.Retained != 1 {
		t.Errorf("%+v, %+v", found, stats)
	}

	out, in := io.Pipe()
	go func() { in.CloseWithError(b.Backup(t.Context(), in)) }()
	_, err = out.Read(make([]byte, 1))
	must(t, err)
	must(t, b.Close())
	if _, err := io.Copy(io.Discard, out); !errors.Is(err, core.ErrClosed) {
		t.Errorf("the backup ended with %v", err)
	}
}
