package netio_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/netio"
)

// scripted is a handler that runs the functions that the test gives it, and checks the order of its own calls.
type scripted struct {
	netio.Conn
	t      *testing.T
	tasks  chan func()
	gone   chan struct{}
	onData func()

	got            []byte
	calls          int // of OnData and OnEOF
	end            error
	paused, closed bool
}

// serveScripted serves one connection with a scripted handler. first runs in accept.
func (r *rig) serveScripted(first func(*scripted)) (*scripted, client) {
	p, accepted := &scripted{t: r.T, tasks: make(chan func(), 1), gone: make(chan struct{}), onData: func() {}}, make(chan struct{})
	r.serve(func(c netio.Conn) netio.Handler {
		p.Conn = c
		first(p)
		close(accepted)
		return p
	})
	c := r.dial()
	<-accepted
	return p, c
}

func (p *scripted) pause()  { p.paused = true; p.Pause() }
func (p *scripted) resume() { p.paused = false; p.Resume() }
func (p *scripted) close()  { p.closed = true; p.Close() }

func (p *scripted) input() {
	p.calls++
	if p.paused || p.closed || p.end != nil {
		p.t.Errorf("input came with paused %v, closed %v and end %v", p.paused, p.closed, p.end)
	}
}

func (p *scripted) OnData(b []byte) {
	p.input()
	p.got = append(p.got, b...)
	p.onData()
}

func (p *scripted) OnEOF(err error) {
	p.input()
	p.end = err
}

func (p *scripted) OnWake() {
	if p.closed {
		p.t.Error("OnWake came after Close")
	}
	select {
	case order := <-p.tasks:
		order()
	default:
	}
}

func (p *scripted) OnClose() { close(p.gone) }

// do runs f in an OnWake.
func (p *scripted) do(f func()) {
	done := make(chan struct{})
	p.tasks <- func() { f(); close(done) }
	p.Wake()
	<-done
}

func (p *scripted) await(what string, f func() bool) {
	p.t.Helper()
	mqtttest.Eventually(p.t, what, func() (ok bool) {
		p.do(func() { ok = f() })
		return ok
	})
}

func (r *rig) sendLast(c client, text string) {
	_, err := io.WriteString(c, text)
	r.must(errors.Join(err, c.CloseWrite()))
}

func (r *rig) expectAll(c client, want []byte) {
	r.Helper()
	got, err := io.ReadAll(c)
	r.must(err)
	if !bytes.Equal(got, want) {
		r.Errorf("the client read %d bytes of %d, or others", len(got), len(want))
	}
}

func TestAPauseInOnDataHoldsBackTheEnd(t *testing.T) {
	eachStack(t, func(r *rig) {
		p, c := r.serveScripted((*scripted).pause)
		r.sendLast(c, "all")
		p.do(func() {
			p.onData = p.pause
			p.resume()
		})
		p.await("the input has come", func() bool { return string(p.got) == "all" })
		p.do(func() {
			if p.ReadNow() {
				r.Error("ReadNow ignored the pause")
			}
			p.resume()
		})
		p.await("the end has come", func() bool { return errors.Is(p.end, io.EOF) })
		p.do(func() {
			p.Write([][]byte{[]byte("bye")})
			p.close()
		})
		r.expectAll(c, []byte("bye"))
	})
}

func TestReadNowTellsWhetherItCalled(t *testing.T) {
	eachStack(t, func(r *rig) {
		p, c := r.serveScripted((*scripted).pause)
		r.sendLast(c, "all")
		p.await("ReadNow has passed everything on", func() bool {
			p.resume()
			defer p.pause()
			if before := p.calls; p.ReadNow() != (p.calls > before) {
				r.Errorf("ReadNow is wrong about %d calls", p.calls-before)
			}
			return p.end != nil
		})
		p.do(func() {
			p.resume()
			if p.ReadNow() || string(p.got) != "all" {
				r.Errorf("got %q, or more after the end", p.got)
			}
		})
	})
}

func TestOnlyOnCloseFollowsClose(t *testing.T) {
	eachStack(t, func(r *rig) {
		p, c := r.serveScripted((*scripted).pause)
		r.sendLast(c, "all")
		p.do(func() {
			p.onData = func() { p.Wake(); p.close() }
			p.resume()
		})
		select {
		case <-p.gone:
		case <-time.After(mqtttest.Patience):
			r.Error("no OnClose came")
		}
	})
}

func TestInputGoesOnAfterCloseWrite(t *testing.T) {
	eachStack(t, func(r *rig) {
		p, c := r.serveScripted(func(p *scripted) { p.CloseWrite() })
		r.expectAll(c, nil)
		r.sendLast(c, "more")
		p.await("the input has come", func() bool { return string(p.got) == "more" && p.end != nil })
	})
}

// pieceWriter writes its text in pieces of many sizes, and closes as soon as Write has taken all of it.
type pieceWriter struct {
	netio.Conn
	text   []byte
	random *rand.Rand
}

func (*pieceWriter) OnData([]byte) {}
func (*pieceWriter) OnEOF(error)   {}
func (*pieceWriter) OnClose()      {}

func (s *pieceWriter) OnWake() {
	for len(s.text) > 0 {
		offer := s.text[:min(len(s.text), 1+s.random.IntN(1<<s.random.IntN(20)))]
		n := s.Write(append(slices.Collect(slices.Chunk(offer, 1+s.random.IntN(len(offer)))), nil))
		s.text = s.text[n:]
		if n < len(offer) {
			return
		}
	}
	s.Close()
}

func TestWhatWasTakenSurvivesClose(t *testing.T) {
	text := make([]byte, testsize.Scaled(8<<20))
	_, _ = rand.NewChaCha8([32]byte{}).Read(text)
	for name, begin := range map[string]func(netio.Conn){
		"reading": func(netio.Conn) {},
		"paused":  netio.Conn.Pause, // pausing leaves a PROXY header unread
	} {
		t.Run(name, func(t *testing.T) {
			eachStack(t, func(r *rig) {
				r.serve(func(c netio.Conn) netio.Handler {
					begin(c)
					c.Wake() // so that the handler writes first, during any handshake
					return &pieceWriter{c, text, rand.New(rand.NewPCG(1, 2))}
				})
				r.expectAll(r.dial(), text)
			})
		})
	}
}
