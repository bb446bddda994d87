package admin

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/histogram"
)

// The tests in this file depend on elapsed time, and run on a fake clock.

func TestTheSamplerKeepsTenMinutesOfRates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		var commits histogram.Histogram
		s := newSampler(func() reading {
			n := int64(time.Since(start) / time.Second)
			commits.Observe(time.Duration(n)*time.Millisecond, 1)
			return reading{at: time.Now(), counts: adminapi.Counts{Connections: n, MessagesSent: 1000 + 7*n}, commit: commits.Snapshot()}
		})
		if first := s.latest(); !first.Time.Equal(start) || first.MessagesSent != 0 {
			t.Errorf("the first sample is %+v", first)
		}
		go s.run(t.Context())
		time.Sleep(900*time.Second + time.Millisecond)
		all := s.after(time.Time{})
		if len(all) != 600 || all[0].Connections != 301 || all[599].Connections != 900 || len(s.after(all[597].Time)) != 2 {
			t.Errorf("%d samples from %+v", len(all), all[0])
		}
		if last := s.latest(); last.MessagesSent != 7 || last.Delivery != nil || last.Commit.P50 != 0.75 {
			t.Errorf("the last sample is %+v, with commits of %+v", last, last.Commit)
		}
	})
}

func TestAQuietTraceSendsEmptyLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*heartbeat+time.Second)
		defer cancel()
		w := httptest.NewRecorder()
		streamEvents(ctx, w, func(ctx context.Context) ([]adminapi.TraceEvent, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		})
		if w.Body.String() != "\n\n\n" || !w.Flushed {
			t.Errorf("%q", w.Body)
		}
	})
}

func TestASlowReaderIsServedAndAStalledOneIsNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, client := net.Pipe()
		go func() {
			for range 100 {
				time.Sleep(stallTimeout - time.Second)
				_, _ = client.Read(make([]byte, 1))
			}
		}()
		if n, err := (&conn{Conn: server}).Write(make([]byte, 101)); n != 100 || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%d, %v", n, err)
		}
	})
}

// pipes is a listener whose Accept always returns a new connection at once.
type pipes struct{ net.Listener }

func (pipes) Accept() (net.Conn, error) {
	server, _ := net.Pipe()
	return server, nil
}

func (pipes) Close() error { return nil }

func TestAFullListenerClosesItsOldestUnauthorizedConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, start := newListener(pipes{}, 3), time.Now()
		accept := func(at time.Duration) *conn {
			nc, err := l.Accept()
			if err != nil || time.Since(start) != at {
				t.Fatalf("accepted after %v, not %v: %v", time.Since(start), at, err)
			}
			time.Sleep(time.Millisecond)
			return connOf(withConn(t.Context(), nc))
		}
		closed := func(c *conn) bool { return errors.Is(c.SetDeadline(time.Time{}), io.ErrClosedPipe) }
		a, b, c := accept(0), accept(time.Millisecond), accept(2*time.Millisecond)
		done := a.authorize()
		d := accept(time.Millisecond + evictAfter)
		if closed(a) || !closed(b) || closed(c) {
			t.Errorf("closed: %v, %v, %v", closed(a), closed(b), closed(c))
		}

		c.authorize()
		d.authorize()
		time.AfterFunc(time.Hour-time.Since(start), done)
		accept(time.Hour + evictAfter).authorize()
		if !closed(a) || closed(c) || closed(d) {
			t.Errorf("closed: %v, %v, %v", closed(a), closed(c), closed(d))
		}

		time.AfterFunc(time.Hour, func() { _ = l.Close() })
		if _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
			t.Error(err)
		}
	})
}

func TestAQueueOfSilentConnectionsPassesQuickly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, rounds = 4, 10
		l, start := newListener(pipes{}, limit+1), time.Now()
		defer l.closeAll()
		var handshake *conn
		for i := range limit*rounds + 1 {
			nc, err := l.Accept()
			if err != nil {
				t.Fatal(err)
			}
			if i == limit+1 {
				handshake = connOf(withConn(t.Context(), nc))
				handshake.served.Store(true)
			}
			go func() { _, _ = nc.Read(make([]byte, 1)) }()
			synctest.Wait()
		}
		if took := time.Since(start); took < evictAfter || took > evictAfter+rounds*evictSilentAfter {
			t.Errorf("the last connection was accepted after %v", took)
		}
		if err := handshake.SetDeadline(time.Time{}); err != nil {
			t.Errorf("a connection in its TLS handshake was closed early: %v", err)
		}
	})
}

func TestARequestWaitsForAsLongAsSlotsAreReleased(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, start := newSlots(1, "requests"), time.Now()
		s.wait(t.Context())
		for range 3 {
			go func() {
				if !s.wait(t.Context()) {
					t.Errorf("a request was refused after %v", time.Since(start))
				}
			}()
		}
		synctest.Wait()
		go func() {
			for range 3 {
				time.Sleep(slotTimeout - time.Second)
				s.release()
			}
		}()
		if s.wait(t.Context()) || time.Since(start) != 4*slotTimeout-3*time.Second {
			t.Errorf("the last request stopped waiting after %v", time.Since(start))
		}
	})
}

func TestWaitingConnectionsAreBoundedAndLeaveRoomForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newListener(pipes{}, 1)
		defer l.closeAll()
		for i := range 3 {
			nc, _ := l.Accept()
			c := connOf(withConn(t.Context(), nc))
			c.authorize()
			if _, ok := c.beginWait(2); ok != (i < 2) {
				t.Errorf("connection %d may wait: %t", i, ok)
			}
		}
	})
}

// deadlineRecorder is a response writer that keeps the last read deadline.
type deadlineRecorder struct {
	http.ResponseWriter
	deadline time.Time
}

func (d *deadlineRecorder) SetReadDeadline(t time.Time) error {
	d.deadline = t
	return nil
}

func TestTheWaitForOtherUploadsDoesNotCountAgainstAnUpload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := &Server{uploads: semaphore.NewWeighted(1)}, new(deadlineRecorder)
		s.Limits.MaxPacketSize = largeUpload
		s.uploads.TryAcquire(1)
		time.AfterFunc(time.Hour, func() { s.uploads.Release(1) })
		body := strings.NewReader(strings.Repeat(" ", largeUpload))
		_, _ = s.readMessage(&request{Request: httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", body), w: w})
		if left := time.Until(w.deadline); left != uploadTimeout {
			t.Errorf("the upload had %v left", left)
		}
	})
}
