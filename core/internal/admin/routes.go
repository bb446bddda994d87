package admin

import (
	"net/http"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/internal/admin/dashboard"
)

// route is an operation that needs the token.
type route struct {
	method, path string
	// parameters lists the query parameters that the route accepts.
	parameters []string
	handle     func(*Server, *request) error
	kind       routeKind
}

// routeKind says whether a route's requests need one of the slots for listings.
type routeKind bool

const listing, other routeKind = true, false

var routes = []route{
	{"GET", "/api/v1/status", nil, (*Server).status, other},
	{"GET", "/api/v1/history", []string{"since"}, (*Server).history, other},
	{"GET", "/api/v1/clients", []string{"search", "state", "after", "limit"}, (*Server).clients, listing},
	{"GET", "/api/v1/client", []string{"id"}, (*Server).client, other},
	{"DELETE", "/api/v1/client", []string{"id"}, (*Server).deleteSession, other},
	{"POST", "/api/v1/client/kick", []string{"id"}, (*Server).kick, other},
	{"GET", "/api/v1/retained", []string{"filter", "from", "limit", "max_payload"}, (*Server).retained, listing},
	{"DELETE", "/api/v1/retained", []string{"topic", "filter"}, (*Server).deleteRetained, other},
	{"GET", "/api/v1/retained/tree", []string{"prefix", "from", "limit"}, (*Server).retainedTree, listing},
	{"POST", "/api/v1/publish", nil, (*Server).publish, other},
	{"GET", "/api/v1/connectors", nil, (*Server).connectors, listing},
	{"DELETE", "/api/v1/connector", []string{"name"}, (*Server).deleteConnector, other},
	{"GET", "/api/v1/connector/parked", []string{"name", "from", "limit", "max_payload"}, (*Server).parked, listing},
	{"DELETE", "/api/v1/connector/parked", []string{"name", "number"}, (*Server).dropParked, other},
	{"POST", "/api/v1/connector/parked/retry", []string{"name", "number"}, (*Server).retryParked, other},
	{"GET", "/api/v1/plugins", nil, (*Server).plugins, other},
	{"POST", "/api/v1/reload", nil, (*Server).reload, other},
	{"GET", "/api/v1/backup", nil, (*Server).backup, other},
	{"GET", "/api/v1/trace", []string{"client", "filter"}, (*Server).trace, other},
	{"GET", profileRoot + "/", nil, (*Server).profileIndex, other},
	{"GET", profileRoot + "/profile", []string{"seconds"}, (*Server).cpuProfile, other},
	{"GET", profileRoot + "/trace", []string{"seconds"}, (*Server).executionTrace, other},
	{"GET", profileRoot + "/{name}", []string{"debug", "gc"}, (*Server).namedProfile, listing},
}

// publicHandlers returns the GET handlers that need no token.
func (s *Server) publicHandlers() map[string]http.Handler {
	return map[string]http.Handler{
		"/healthz":      http.HandlerFunc(healthy),
		"/readyz":       http.HandlerFunc(s.ready),
		"/metrics":      s.metrics(),
		"/openapi.json": http.HandlerFunc(serveOpenAPI),
	}
}

func (s *Server) publicRoutes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /", dashboard.Handler())
	for path, handler := range s.publicHandlers() {
		mux.Handle("GET "+path, handler)
	}
	return mux
}

func within(path, root string) bool { return path == root || strings.HasPrefix(path, root+"/") }

// serve handles every request. Under /api and /debug, the token is checked before the route is
// looked up, so that a new route cannot be left unprotected.
func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	if crowded := connOf(r.Context()).beginRequest(); crowded {
		w.Header().Set("Connection", "close")
	}
	if !within(r.URL.Path, "/api") && !within(r.URL.Path, "/debug") {
		s.public.ServeHTTP(w, r)
		return
	}
	req := &request{Request: r, w: w}
	if err := s.dispatch(req); err != nil {
		req.fail(err)
	}
}

func (s *Server) dispatch(r *request) error {
	if !s.token.authorizes(r.Request) {
		r.w.Header().Set("WWW-Authenticate", `Bearer realm="weir"`)
		return refuse(http.StatusUnauthorized, `the token is missing or wrong; send "Authorization: Bearer TOKEN", with the token from the file admin-token in the broker's data folder`)
	}
	defer connOf(r.Context()).authorize()()
	var allowed []string
	for _, route := range routes {
		switch {
		case !route.covers(r.URL.Path):
		case route.method == r.Method:
			if err := r.parseQuery(route.parameters); err != nil {
				return err
			}
			return s.run(&route, r)
		case !slices.Contains(allowed, route.method):
			allowed = append(allowed, route.method)
		}
	}
	if allowed == nil {
		return refuse(http.StatusNotFound, "there is no route %.100q; /openapi.json lists them", r.URL.Path)
	}
	r.w.Header().Set("Allow", strings.Join(allowed, ", "))
	return refuse(http.StatusMethodNotAllowed, "%.100q takes %s, not %.20s", r.URL.Path, strings.Join(allowed, " or "), r.Method)
}

// run handles a request once the request has its slots. A listing takes its slot among the listings first, so that
// waiting listings hold no slot that other requests need.
func (s *Server) run(route *route, r *request) error {
	if route.kind == listing {
		if err := s.acquire(r, s.listings); err != nil {
			return err
		}
		defer s.listings.release()
	}
	if err := s.acquire(r, s.requests); err != nil {
		return err
	}
	defer s.requests.release()
	return route.handle(s, r)
}

func (r *route) covers(path string) bool {
	if prefix, open := strings.CutSuffix(r.path, "{name}"); open {
		return strings.HasPrefix(path, prefix)
	}
	return path == r.path
}
