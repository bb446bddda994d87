package admin

import (
	"fmt"
	"io"
	"net/http"
	"runtime"
	"runtime/pprof"
	"runtime/trace"
	"strings"
	"time"
)

// These handlers replace net/http/pprof. Importing that package would serve the profiles, and the
// command line with its secrets, on the default mux of every program that embeds the broker.

const profileRoot = "/debug/pprof"

func (s *Server) profileIndex(r *request) error {
	r.w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	fmt.Fprintf(r.w, "%[1]s/profile?seconds=30\n%[1]s/trace?seconds=1\n", profileRoot)
	for _, p := range pprof.Profiles() {
		fmt.Fprintf(r.w, "%s/%s\n", profileRoot, p.Name())
	}
	return nil
}

func (s *Server) cpuProfile(r *request) error {
	return s.record(r, 30, pprof.StartCPUProfile, pprof.StopCPUProfile)
}

func (s *Server) executionTrace(r *request) error { return s.record(r, 1, trace.Start, trace.Stop) }

func (s *Server) record(r *request, usual int, start func(io.Writer) error, stop func()) error {
	seconds, err := r.number("seconds", usual, 1, 3600)
	if err != nil {
		return err
	}
	done, err := s.acquireStream()
	if err != nil {
		return err
	}
	defer done()
	r.w.Header().Set("Content-Type", "application/octet-stream")
	if err := start(r.w); err != nil {
		return refuse(http.StatusConflict, "%w; try again when that has ended", err)
	}
	defer stop()
	select {
	case <-time.After(time.Duration(seconds) * time.Second):
	case <-r.Context().Done():
	}
	return nil
}

func (s *Server) namedProfile(r *request) error {
	name := strings.TrimPrefix(r.URL.Path, profileRoot+"/")
	profile := pprof.Lookup(name)
	if profile == nil {
		return refuse(http.StatusNotFound, "there is no profile %.40q; %s/ lists them", name, profileRoot)
	}
	debug, err := r.number("debug", 0, 0, 2)
	if err != nil {
		return err
	}
	gc, err := r.number("gc", 0, 0, 1)
	if err != nil {
		return err
	}
	contentType := "application/octet-stream"
	if debug > 0 {
		contentType = "text/plain; charset=utf-8"
	}
	return r.replyBuffered(contentType, func(w io.Writer) error {
		if gc == 1 {
			runtime.GC()
		}
		return profile.WriteTo(w, debug)
	})
}
