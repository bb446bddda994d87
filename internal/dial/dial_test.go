package dial

import (
	"io"
	"net"
	"strings"
	"testing"

	"github.com/gobwas/ws"
)

func TestParseAddress(t *testing.T) {
	for _, c := range []struct {
		text   string
		secure bool
		want   string
	}{
		{"example.com", false, "tcp://example.com:1883"},
		{"example.com:", true, "tls://example.com:8883"},
		{":1", false, "tcp://localhost:1"},
		{"MQTT://[::1]:1", false, "tcp://[::1]:1"},
		{"mqtts://example.com", false, "tls://example.com:8883"},
		{"wss://example.com/mqtt?token=secret", true, "wss://example.com:443/mqtt"},
		{"unix://@weir", false, "unix://@weir"},
		{"unix://", false, "is not an address"},
		{"http://example.com", false, "is not an address"},
		{"example.com:port", false, "is not an address"},
		{"example.com/topic", false, "is not an address"},
		{"ws://example.com", true, "write tls:// or wss://"},
		{"mqtt://anna:secret@example.com", false, "--username and --password"},
	} {
		address, err := ParseAddress(c.text, c.secure)
		got := address.String()
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) || strings.Contains(got, "secret") {
			t.Errorf("%s gives %q, want %q", c.text, got, c.want)
		}
	}
}

func TestWebSocketFrames(t *testing.T) {
	near, far := net.Pipe()
	defer near.Close()
	answer := make(chan ws.Frame, 1)
	go func() {
		defer close(answer)
		defer far.Close()
		_, _ = ws.Upgrade(far) // any failure here shows in what the client reads
		_ = ws.WriteFrame(far, ws.NewFrame(ws.OpBinary, false, []byte("ab")))
		_ = ws.WriteFrame(far, ws.NewPingFrame([]byte("hello")))
		header, _ := ws.ReadHeader(far)
		payload, _ := io.ReadAll(io.LimitReader(far, header.Length))
		answer <- ws.UnmaskFrame(ws.Frame{Header: header, Payload: payload})
		_ = ws.WriteFrame(far, ws.NewFrame(ws.OpContinuation, true, []byte("c")))
		_ = ws.WriteFrame(far, ws.NewCloseFrame([]byte("xx")))
	}()
	address, err := ParseAddress("ws://localhost", false)
	socket, upgradeErr := upgrade(near, &address.url)
	if err != nil || upgradeErr != nil {
		t.Fatal(err, upgradeErr)
	}
	data, err := io.ReadAll(socket)
	if frame := <-answer; err != nil || string(data) != "abc" || frame.Header.OpCode != ws.OpPong || string(frame.Payload) != "hello" {
		t.Errorf("read %q, %v, and answered %+v", data, err, frame)
	}
}
