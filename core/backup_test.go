package core_test

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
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

func TestARestoredPacketIDDoesNotDropANewMessage(t *testing.T) {
	connect := func(dir string) (*core.Broker, *mqtttest.Client) {
		driver := memory.New(1)
		b := start(t, core.Config{Driver: driver, DataDir: dir})
		_, err := b.Listen("devices")
		must(t, err)
		conn, err := driver.Dial("devices")
		must(t, err)
		c := mqtttest.Wrap(t, conn, mqtt.V5)
		c.Send(mqtttest.Raw(mqtttest.NewConnect("a", mqtttest.Persistent).Append(nil)))
		c.Next()
		return b, c
	}
	message := func(id uint16, payload string, dup bool) *mqtt.Publish {
		return &mqtt.Publish{Topic: []byte("t"), Payload: []byte(payload), QoS: 2, ID: id, Dup: dup}
	}
	b, c := connect(t.TempDir())
	c.Send(message(1, "old", false), message(2, "old", false))
	c.Expect("PUBREC 1", "PUBREC 2")
	var archive bytes.Buffer
	must(t, b.Backup(t.Context(), &archive))
	dir := t.TempDir()
	_, err := core.Restore(&archive, dir)
	must(t, err)

	b, c = connect(dir)
	sub, err := b.Subscribe(t.Context(), "t")
	must(t, err)
	defer sub.Close()
	c.Send(message(1, "old", true), message(2, "new", false), message(2, "new", false), message(3, "last", false))
	c.Expect("PUBREC 1", "PUBREC 2", "PUBREC 2", "PUBREC 3")
	for _, want := range []string{"new", "last"} {
		if m, err := sub.Next(t.Context()); err != nil || string(m.Payload) != want {
			t.Fatalf("got %q and %v, want %q", m.Payload, err, want)
		}
	}
}
