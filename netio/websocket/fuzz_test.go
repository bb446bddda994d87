package websocket_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layertest"
)

// reading is the result of reading a client's frames.
type reading struct {
	payload []byte
	pongs   []string
	end     string // "", "close" or "breach"
}

// readByLibrary reads frames with the blocking reader of gobwas/ws.
func readByLibrary(input []byte) (r reading) {
	source := bytes.NewReader(input)
	frames := &wsutil.Reader{Source: source, State: ws.StateServerSide}
	frames.OnIntermediate = func(h ws.Header, body io.Reader) error {
		if beforeMask := input[len(input)-source.Len()-5]; beforeMask < 0x80 { // the library does not check this
			return ws.ProtocolError("a control frame's length is not in its shortest form")
		}
		p, err := io.ReadAll(body)
		switch code, reason := ws.ParseCloseFrameData(p); {
		case err != nil || int64(len(p)) < h.Length:
			return io.ErrUnexpectedEOF
		case h.OpCode == ws.OpPing:
			r.pongs = append(r.pongs, "pong "+string(p))
		case h.OpCode == ws.OpPong:
		// The library lacks the codes 1012 to 1014, and has no upper bound.
		case len(p) == 0, code < 5000 && ws.CheckCloseFrameData(code, reason) == nil, 1012 <= code && code <= 1014 && utf8.ValidString(reason):
			return wsutil.ClosedError{}
		default:
			return ws.ProtocolError("a bad close frame")
		}
		return nil
	}
	for {
		h, err := frames.NextFrame()
		switch {
		case err != nil:
		case h.OpCode.IsControl():
			err = frames.OnIntermediate(h, frames)
		case h.OpCode == ws.OpText:
			err = ws.ProtocolError("text")
		default:
			var message []byte
			message, err = io.ReadAll(frames)
			r.payload = append(r.payload, message...)
		}
		switch {
		case err == nil:
			continue
		case errors.As(err, new(wsutil.ClosedError)):
			r.end = "close"
		case !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
			r.end = "breach"
		}
		return r
	}
}

// FuzzFrames checks that the layer reads frames as the library does, however they are split.
func FuzzFrames(f *testing.F) {
	for _, c := range endings {
		f.Add([]byte(fragment(ws.OpBinary, "a")+frame(ws.OpPing, "p")+frame(ws.OpContinuation, "bcdef")+c.input), uint8(2))
	}
	f.Add([]byte(frame(ws.OpBinary, strings.Repeat("x", 130))+frame(ws.OpPong, "p")+"\x82\xff\x00\x00\x00\x00\x00\x01\x00\x00maskpart"), uint8(6))
	f.Add([]byte(strings.Repeat(frame(ws.OpPing, strings.Repeat("p", 125)), 18)), uint8(200))
	f.Fuzz(func(t *testing.T, input []byte, size uint8) {
		s := open(t)
		expectSame(t, s, open(t), input, int(size)+1)
		answers := sent(t, s)
		got, want := reading{payload: s.Handler.In, pongs: answers[:len(answers)-1]}, readByLibrary(input)
		if _, breach := errors.AsType[*netio.LayerError](s.Handler.End); breach {
			got.end = "breach"
		} else if s.Handler.End != nil {
			got.end = "close"
		}
		if got.end == "breach" && want.end == "" { // the library checks a header only when it is complete
			want.end = readByLibrary(slices.Concat(input, make([]byte, ws.MaxHeaderSize-2))).end
		}
		if !bytes.Equal(got.payload, want.payload) || !slices.Equal(got.pongs, want.pongs) || got.end != want.end {
			t.Errorf("\n got %q\nwant %q", got, want)
		}
	})
}

// FuzzRequest checks three things. How a request is split makes no difference. The reply is valid
// HTTP. An upgraded request has the required headers according to net/http, and gets the right
// answer to its key.
func FuzzRequest(f *testing.F) {
	for _, c := range upgrades {
		f.Add([]byte(c.request[:min(len(c.request), 500)]+frame(ws.OpBinary, "early")), uint8(6))
	}
	for _, c := range refusals {
		f.Add([]byte(c.request[:min(len(c.request), 500)]), uint8(0))
	}
	f.Fuzz(func(t *testing.T, input []byte, size uint8) {
		s := layertest.Accept(t, mqttLayer)
		expectSame(t, s, layertest.Accept(t, mqttLayer), input, int(size)+1)
		if len(s.Out) == 0 {
			return
		}
		if status, answer := reply(t, s); status == http.StatusSwitchingProtocols {
			checkUpgrade(t, input, answer, s.Handler.In)
		} else if len(s.Handler.In) > 0 || s.Handler.End == nil {
			t.Errorf("after a %d came %q and %v", status, s.Handler.In, s.Handler.End)
		}
	})
}

func checkUpgrade(t *testing.T, input []byte, answer http.Header, payload []byte) {
	_, headers, _ := bytes.Cut(input, []byte("\n")) // the layer accepts any path
	rest := bufio.NewReader(io.MultiReader(strings.NewReader("GET / HTTP/1.1\r\n"), bytes.NewReader(headers)))
	r, err := http.ReadRequest(rest)
	if err != nil {
		if !strings.Contains(strings.ToLower(err.Error()), "content-length") && !strings.Contains(err.Error(), "transfer encoding") {
			t.Errorf("net/http says %v", err)
		}
		return // an upgrade has no body, so the layer ignores headers about a body
	}
	for _, origin := range r.Header["Origin"] {
		if origin != "https://app.example" {
			t.Errorf("the origin %q was let in", origin)
		}
	}
	if chosen := answer.Get("Sec-WebSocket-Protocol"); !slices.Contains([]string{"", "mqtt", "mqttv3.1"}, strings.ToLower(chosen)) {
		t.Errorf("the subprotocol is %q", chosen)
	}
	var library bytes.Buffer
	sameKey := changed("dGhlIHNhbXBsZSBub25jZQ==", r.Header.Get("Sec-WebSocket-Key"))
	_, err = ws.Upgrade(struct {
		io.Reader
		io.Writer
	}{strings.NewReader(sameKey), &library})
	if accept := "Accept: " + answer.Get("Sec-WebSocket-Accept") + "\r\n"; err != nil || !strings.Contains(library.String(), accept) {
		t.Errorf("the layer says %q, and the library %q, %v", accept, library.String(), err)
	}
	if frames, _ := io.ReadAll(rest); !bytes.Equal(payload, readByLibrary(frames).payload) {
		t.Errorf("the frames %q gave %q", frames, payload)
	}
}

// expectSame checks that how input is split makes no difference.
func expectSame(t *testing.T, whole, split *layertest.Socket, input []byte, size int) {
	whole.Feed(input)
	split.Trickle(input, size)
	describe := func(s *layertest.Socket) string {
		s.Handler.CloseWrite()
		return fmt.Sprintf("input %q, end %v, output %q", s.Handler.In, s.Handler.End, s.Out)
	}
	if a, b := describe(whole), describe(split); a != b {
		t.Errorf("\nwhole: %s\nsplit: %s", a, b)
	}
}
