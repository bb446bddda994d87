package websocket_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/gobwas/ws"

	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio/internal/layertest"
)

func open(t *testing.T) *layertest.Socket {
	s := layertest.Accept(t, mqttLayer)
	s.Feed([]byte(request))
	s.Out, s.Writes = nil, 0
	return s
}

func frame(op ws.OpCode, payload string) string { return string(Frame(op, true, []byte(payload))) }

func fragment(op ws.OpCode, payload string) string { return string(Frame(op, false, []byte(payload))) }

// sent lists the frames that the layer has written.
func sent(t *testing.T, s *layertest.Socket) (frames []string) {
	t.Helper()
	for r := bytes.NewBuffer(s.Out); r.Len() > 0; {
		h, err := ws.ReadHeader(r)
		if err != nil || !h.Fin || h.Length > int64(r.Len()) || ws.CheckHeader(h, ws.StateClientSide) != nil {
			t.Fatalf("after %.100q: %+v, %v", frames, h, err)
		}
		payload := r.Next(int(h.Length))
		code, _ := ws.ParseCloseFrameData(payload)
		if h.OpCode == ws.OpClose {
			payload = fmt.Append(nil, code)
		}
		frames = append(frames, map[ws.OpCode]string{ws.OpBinary: "data ", ws.OpPong: "pong ", ws.OpClose: "close "}[h.OpCode]+string(payload))
	}
	return frames
}

func expectSent(t *testing.T, s *layertest.Socket, want ...string) {
	t.Helper()
	if got := sent(t, s); !slices.Equal(got, want) {
		t.Fatalf("sent %.100q, want %.100q", got, want)
	}
}

var sizes = []int{1, 125, 126, 65_535, 65_536}

func TestAnyFramingIsOneStream(t *testing.T) {
	input := fragment(ws.OpBinary, "a") + frame(ws.OpPing, "1") + fragment(ws.OpContinuation, "") + frame(ws.OpPong, "unasked") +
		frame(ws.OpContinuation, "bc") + frame(ws.OpBinary, "") + frame(ws.OpPing, "") + frame(ws.OpPing, strings.Repeat("p", 125))
	want, random := []byte("abc"), rand.NewChaCha8([32]byte{})
	for _, size := range sizes {
		payload := make([]byte, size)
		_, _ = random.Read(payload)
		input, want = input+frame(ws.OpBinary, string(payload)), append(want, payload...)
	}
	for _, size := range []int{1, 2, 3, 5, 7, 100, 4099, len(input)} {
		s := open(t)
		s.Trickle([]byte(input), size)
		if h := s.Handler; !bytes.Equal(h.In, want) || h.End != nil || h.Reads > (len(input)+size-1)/size {
			t.Fatalf("in reads of %d: %d bytes of %d came in %d calls, then %v", size, len(h.In), len(want), h.Reads, h.End)
		}
		expectSent(t, s, "pong 1", "pong ", "pong "+strings.Repeat("p", 125))
	}
}

func TestAPayloadDoesNotWaitForTheEndOfItsFrame(t *testing.T) {
	s := open(t)
	s.Feed([]byte("\x82\xff\x7f\xff\xff\xff\xff\xff\xff\xff\x00\x00\x00\x00start"))
	if string(s.Handler.In) != "start" {
		t.Errorf("got %q", s.Handler.In)
	}
}

var endings = map[string]struct {
	input string
	code  int
	cause string // empty for io.EOF
}{
	"close":                   {frame(ws.OpClose, "\x03\xe9going"), 1001, ""},
	"close of an application": {string(CloseFrame(4999)), 4999, ""},
	"close without a code":    {frame(ws.OpClose, ""), 0, ""},
	"close of one byte":       {frame(ws.OpClose, "\x03"), 1002, "bad status code"},
	"close with 1005":         {string(CloseFrame(1005)), 1002, "bad status code"},
	"close with 5000":         {string(CloseFrame(5000)), 1002, "bad status code"},
	"close with bad text":     {frame(ws.OpClose, "\x03\xe8\xff"), 1007, "not UTF-8"},
	"text":                    {frame(ws.OpText, "x"), 1003, "text frame"},
	"no mask":                 {"\x82\x00", 1002, "must be masked"},
	"a reserved bit":          {"\xc2\x80", 1002, "rsv"},
	"a reserved opcode":       {frame(3, ""), 1002, "reserved"},
	"a reserved control":      {frame(11, ""), 1002, "reserved"},
	"a long ping":             {frame(ws.OpPing, strings.Repeat("p", 126)), 1002, "limit"},
	"a ping of a wide length": {"\x89\xfe\x00\x01maskp", 1002, "limit"},
	"a ping in fragments":     {fragment(ws.OpPing, ""), 1002, "not final"},
	"a stray continuation":    {frame(ws.OpContinuation, "x"), 1002, "unexpected continuation"},
	"no continuation":         {fragment(ws.OpBinary, "") + frame(ws.OpBinary, "x"), 1002, "non-continuation"},
	"a negative length":       {"\x82\xff\x80\x00\x00\x00\x00\x00\x00\x01mask", 1002, "top bit"},
}

func TestTheCloseFrameFollowsTheHandlersLastBytes(t *testing.T) {
	for name, c := range endings {
		for _, size := range []int{1, 1000} {
			t.Run(fmt.Sprint(name, " in reads of ", size), func(t *testing.T) {
				s := open(t)
				s.Trickle([]byte(frame(ws.OpBinary, "before")+c.input+frame(ws.OpBinary, "after")), size)
				if c.cause != "" {
					s.ExpectError("WebSocket", c.cause)
				}
				if h := s.Handler; string(h.In) != "before" || errors.Is(h.End, io.EOF) != (c.cause == "") {
					t.Fatalf("got %q, then %v", h.In, h.End)
				}
				s.Handler.Say("last")
				s.Handler.Close()
				expectSent(t, s, "data last", fmt.Sprint("close ", c.code))
				if !s.WriteClosed || s.Closed {
					t.Error("it does not wait for the peer to stop sending")
				}
				s.End(io.EOF)
				if !s.Closed {
					t.Error("it waits for a peer that has gone")
				}
			})
		}
	}
}

func TestLingeringEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t)
		s.Room = 1
		s.Handler.Close()
		if s.Closed {
			t.Fatal("the close frame had no chance")
		}
		s.Await(func() bool { return s.Closed })
	})
}

func TestAWriteIsOneFrameAndOneWrite(t *testing.T) {
	for _, size := range sizes {
		s, text := open(t), strings.Repeat("x", size)
		if n := s.Handler.Write([][]byte{nil, []byte(text[:size/2]), []byte(text[size/2:])}); n != size || s.Writes != 1 {
			t.Errorf("%d bytes of %d went in %d writes", n, size, s.Writes)
		}
		if !bytes.Equal(s.Out, ws.MustCompileFrame(ws.NewBinaryFrame([]byte(text)))) {
			t.Errorf("%d bytes went as %.20q", size, s.Out)
		}
	}
}

func TestAPongWaitsForTheEndOfAFrame(t *testing.T) {
	for room := range 7 {
		s := open(t)
		s.Room = room
		n := s.Handler.Say("first")
		s.Room = math.MaxInt
		s.Feed([]byte(frame(ws.OpPing, "p")))
		s.Wake()
		s.Handler.Say("firstsecond"[n:])
		s.Handler.CloseWrite()
		s.Feed([]byte(frame(ws.OpPing, "too late")))
		expectSent(t, s, "data first", "pong p", "data second", "close 1000")
	}
}

func TestGivingUpInsideAFrameSendsNoCloseFrame(t *testing.T) {
	s := open(t)
	s.Room = 4
	s.Handler.Say("first")
	s.Room = math.MaxInt
	s.Handler.Close()
	if string(s.Out) != "\x82\x05fi" || !s.Closed {
		t.Errorf("wrote %q; closed: %v", s.Out, s.Closed)
	}
}

func TestPongsForAPeerThatDoesNotReadAreBounded(t *testing.T) {
	const pings = 10_000
	var input []byte
	for i := range pings {
		input = append(input, frame(ws.OpPing, fmt.Sprint(i+1))...)
	}
	reading, deaf := open(t), open(t)
	reading.Feed(input)
	if len(sent(t, reading)) != pings {
		t.Errorf("a peer that reads got %d pongs", len(sent(t, reading)))
	}
	deaf.Room = 1
	deaf.Trickle(input, 1000)
	deaf.Room = math.MaxInt
	deaf.Wake()
	if pongs := sent(t, deaf); len(deaf.Out) > 5<<10 || pongs[len(pongs)-1] != fmt.Sprint("pong ", pings) {
		t.Errorf("%d bytes were waiting, the last of them %q", len(deaf.Out), pongs[len(pongs)-1])
	}
}
