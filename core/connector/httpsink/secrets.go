package httpsink

import (
	"encoding/json"
	"html"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/weirmq/weir/internal/termtext"
)

// secrets are the strings that no error may show. Servers often repeat a part of the request in a response.
type secrets []string

// minPart is the length from which a part of a value, such as one segment of the path, is a secret by itself.
// Hiding shorter parts, such as the 1 of "?v=1", would leave a response unreadable.
const minPart = 4

func findSecrets(u *url.URL, header http.Header) secrets {
	password, _ := u.User.Password()
	values := []string{u.User.Username(), password, u.RawQuery}
	if u.Path != "/" {
		values = append(values, u.Path, u.EscapedPath())
	}
	if query, err := url.QueryUnescape(u.RawQuery); err == nil {
		values = append(values, query)
	}
	for name := range header {
		values = append(values, header.Get(name))
	}
	var s secrets
	for _, value := range values {
		s.add(value)
		pieces := strings.FieldsFunc(value, func(r rune) bool { return strings.ContainsRune(" \t/&=,;:\"", r) })
		for _, part := range append(pieces, strings.Fields(value)...) {
			if len(part) >= minPart {
				s.add(part)
			}
		}
	}
	slices.Sort(s)
	return slices.Compact(s)
}

// add adds a secret, also as it would look in a URL, in HTML and in JSON.
func (s *secrets) add(secret string) {
	if secret == "" {
		return
	}
	quoted, _ := json.Marshal(secret) // a string always has a JSON form
	inJSON := string(quoted[1 : len(quoted)-1])
	*s = append(*s, secret, url.QueryEscape(secret), html.EscapeString(secret), inJSON, strings.ReplaceAll(inJSON, "/", `\/`))
}

// maxExcerpt is how many bytes of a text an excerpt covers.
const maxExcerpt = 200

// excerpt returns the start of text as one printable line, with *** in place of the secrets. It also hides a secret that
// overlaps another, or that the excerpt ends in the middle of.
func (s secrets) excerpt(text string) string {
	var out []byte
	hiddenUntil := 0
	for i := range min(len(text), maxExcerpt) {
		wasHidden := i < hiddenUntil
		for _, secret := range s {
			if strings.HasPrefix(text[i:], secret) {
				hiddenUntil = max(hiddenUntil, i+len(secret))
			}
		}
		if i >= hiddenUntil {
			out = append(out, text[i])
		} else if !wasHidden {
			out = append(out, "***"...)
		}
	}
	if len(text) > maxExcerpt {
		out = append(out, "..."...)
	}
	words := strings.Fields(strings.ToValidUTF8(string(out), "?"))
	return termtext.Sentence(strings.Join(words, " "))
}
