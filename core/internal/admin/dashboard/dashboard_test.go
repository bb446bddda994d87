package dashboard

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"strings"
	"testing"
)

func get(target, etag string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil)
	r.Header.Set("If-None-Match", etag)
	Handler().ServeHTTP(w, r)
	return w
}

// sources returns the content of each file, by its URL path.
func sources(t *testing.T) map[string]string {
	all := map[string]string{}
	err := fs.WalkDir(files, "static", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := files.ReadFile(name)
		all[strings.TrimPrefix(name, "static")] = string(content)
		return err
	})
	if err != nil || len(all) == 0 {
		t.Fatalf("found %d files: %v", len(all), err)
	}
	return all
}

func TestEveryFileIsServedWithItsHeaders(t *testing.T) {
	all := sources(t)
	all["/"] = all["/index.html"]
	types := map[string]string{"": "text/html", ".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
	etags := map[string]string{}
	for name, content := range all {
		w := get(name, `"of an older release"`)
		h := w.Header()
		if w.Code != http.StatusOK || w.Body.String() != content {
			t.Errorf("%s: status %d, with %d of %d bytes", name, w.Code, w.Body.Len(), len(content))
		}
		if kind, _, _ := strings.Cut(h.Get("Content-Type"), ";"); kind == "" || kind != types[path.Ext(name)] {
			t.Errorf("%s has the type %q", name, kind)
		}
		if h.Get("Content-Security-Policy") != policy || h.Get("X-Content-Type-Options") != "nosniff" || h.Get("Cache-Control") != "no-cache" {
			t.Errorf("%s has the headers %v", name, h)
		}
		if other, taken := etags[h.Get("ETag")]; taken && other != content {
			t.Errorf("%s has another file's ETag", name)
		}
		etags[h.Get("ETag")] = content
		if again := get(name, h.Get("ETag")); again.Code != http.StatusNotModified {
			t.Errorf("%s: status %d for a current copy", name, again.Code)
		}
	}
}

func TestThePolicyIsStrict(t *testing.T) {
	got := get("/", "").Header().Get("Content-Security-Policy")
	for _, want := range []string{"default-src 'none'", "frame-ancestors 'none'", "base-uri 'none'", "require-trusted-types-for 'script'"} {
		if !strings.Contains(got, want) {
			t.Errorf("%q lacks %s", got, want)
		}
	}
	if lax := regexp.MustCompile(`unsafe|\*|:`).FindString(got); lax != "" {
		t.Errorf("%q has %s", got, lax)
	}
}

func TestNothingElseIsServed(t *testing.T) {
	for _, target := range []string{"/js", "/js/", "/missing.js", "/static/index.html", "/../dashboard.go", "/js/../index.html"} {
		if w := get(target, ""); w.Code != http.StatusNotFound {
			t.Errorf("%s: status %d", target, w.Code)
		}
	}
}

func TestNoStringBecomesMarkupOrCode(t *testing.T) {
	forbidden := map[string]*regexp.Regexp{
		".js":   regexp.MustCompile(`[a-z]HTML|DOMParser|ContextualFragment|document\.write|srcdoc|execCommand|\beval\b|\bFunction\(|javascript:`),
		".html": regexp.MustCompile(`<style|\s(style|on\w+)=|<script[^>]*>[^<]`),
	}
	for name, content := range sources(t) {
		if pattern := forbidden[path.Ext(name)]; pattern != nil && pattern.MatchString(content) {
			t.Errorf("%s has %s", name, pattern.FindString(content))
		}
	}
}

func TestFilesReferToEachOtherByRelativeURLs(t *testing.T) {
	all := sources(t)
	reference := regexp.MustCompile(`(?:src=|href=|\} from |url\(|@import )"([^"#]+)"`)
	used := map[string]bool{"/index.html": true}
	for name, content := range all {
		for _, match := range reference.FindAllStringSubmatch(content, -1) {
			target := path.Join(path.Dir(name), match[1])
			used[target] = true
			if path.IsAbs(match[1]) || all[target] == "" {
				t.Errorf("%s refers to %s", name, match[1])
			}
		}
	}
	for name := range all {
		if !used[name] {
			t.Errorf("nothing refers to %s", name)
		}
	}
}
