package websocket

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/textproto"
	"slices"
	"strings"

	"github.com/weirmq/weir/netio/internal/layer"
)

// maxRequest leaves room for the cookies that a browser sends to every port of a host.
const maxRequest = 32 << 10

// refusal is the reason that a request is not upgraded. Its text may quote only the request's
// origin, since the URL and the other headers can hold secrets.
type refusal struct {
	status int // 0 if the peer would not understand a reply
	why    string
}

// readRequest collects the request, answers it, and returns the input that follows.
func (c *conn) readRequest(p []byte) []byte {
	before := c.partial.Len()
	c.partial.Append(p[:min(len(p), maxRequest-before)])
	request := c.partial.Bytes()
	size, reply := requestSize(request, before), ""
	refused := checkStart(request)
	switch {
	case refused != nil:
	case size > 0:
		reply, refused = c.options.answer(request[:size])
	case len(request) == maxRequest:
		refused = &refusal{http.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("the request exceeds %d bytes; a browser may have too many cookies for this host", maxRequest)}
	default:
		return nil
	}
	c.partial.Reset()
	if refused != nil {
		c.Unsent.Append(refused.reply())
		c.End(layerError(errors.New(refused.why)))
		return nil
	}
	c.Unsent.Append([]byte(reply))
	c.Open()
	return p[size-before:]
}

// requestSize returns the size of the request up to and including its empty line, or 0 if that line
// has not arrived. It skips the first searched bytes, which an earlier call has searched.
func requestSize(p []byte, searched int) int {
	for i := searched; i < len(p); i++ {
		if p[i] == '\n' && (bytes.HasSuffix(p[:i], []byte("\n\r")) || bytes.HasSuffix(p[:i], []byte("\n"))) {
			return i + 1
		}
	}
	return 0
}

// checkStart refuses other protocols by their first bytes, since they may never send the empty line
// that ends a request.
func checkStart(p []byte) *refusal {
	switch what, sure := layer.Identify(p); {
	case !sure || what == layer.HTTP:
		return nil
	case what == layer.Unknown:
		return &refusal{http.StatusBadRequest, "the connection does not begin with an HTTP GET request"}
	default:
		return &refusal{0, layer.WrongPort(what, "WebSocket")}
	}
}

// answer returns the reply that upgrades the connection, or a refusal (RFC 6455, section 4.2).
func (o *Options) answer(request []byte) (string, *refusal) {
	r := textproto.NewReader(bufio.NewReaderSize(bytes.NewReader(request), 512))
	line, _ := r.ReadLine()
	header, err := r.ReadMIMEHeader()
	start, keys := strings.Split(line, " "), header["Sec-Websocket-Key"]
	switch {
	case err != nil || len(start) != 3:
		return "", &refusal{http.StatusBadRequest, "the HTTP request is malformed"}
	case start[2] == "HTTP/2.0":
		return "", &refusal{http.StatusBadRequest, "the request is HTTP/2; the client or its proxy must use HTTP/1.1"}
	case start[0] != http.MethodGet:
		return "", &refusal{http.StatusBadRequest, "the HTTP request is not a GET"}
	case !hasToken(tokens(header["Upgrade"]), "websocket") || !hasToken(tokens(header["Connection"]), "upgrade"):
		return "", &refusal{http.StatusUpgradeRequired, "the HTTP request does not ask for a WebSocket: a proxy must pass on the Upgrade and Connection headers"}
	case start[2] != "HTTP/1.1":
		return "", &refusal{http.StatusBadRequest, "the request is not HTTP/1.1; a proxy must use that version (nginx: proxy_http_version 1.1)"}
	case len(header["Host"]) != 1:
		return "", &refusal{http.StatusBadRequest, "the request needs one Host header"}
	case !slices.Equal(header["Sec-Websocket-Version"], []string{"13"}):
		return "", &refusal{http.StatusUpgradeRequired, "Sec-WebSocket-Version is not 13: the client must follow RFC 6455, not one of its drafts"}
	case len(keys) != 1 || !validKey(keys[0]):
		return "", &refusal{http.StatusBadRequest, "Sec-WebSocket-Key is not 16 bytes in base64"}
	}
	for _, origin := range header["Origin"] {
		if o.Origin != nil && !o.Origin(origin) && !isOwnOrigin(origin, header) {
			return "", &refusal{http.StatusForbidden, fmt.Sprintf("the origin %.200q is not allowed; ws_origin does not list it", origin)}
		}
	}
	digest := sha1.Sum([]byte(keys[0] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"))
	reply := "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n" +
		"Sec-WebSocket-Accept: " + base64.StdEncoding.EncodeToString(digest[:]) + "\r\n"
	if offers := tokens(header["Sec-Websocket-Protocol"]); len(offers) > 0 && len(o.Subprotocols) > 0 {
		i := slices.IndexFunc(offers, func(offer string) bool { return hasToken(o.Subprotocols, offer) })
		if i < 0 {
			return "", &refusal{http.StatusBadRequest, "the client offers none of the subprotocols " + strings.Join(o.Subprotocols, ", ")}
		}
		reply += "Sec-WebSocket-Protocol: " + offers[i] + "\r\n"
	}
	return reply + "\r\n", nil
}

func validKey(key string) bool {
	nonce, err := base64.StdEncoding.DecodeString(key)
	return err == nil && len(nonce) == 16
}

// tokens splits the values of a comma-separated header.
func tokens(lines []string) []string {
	return strings.FieldsFunc(strings.Join(lines, ","), func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
}

func hasToken(list []string, token string) bool {
	return slices.ContainsFunc(list, func(s string) bool { return strings.EqualFold(s, token) })
}

func (r *refusal) reply() []byte {
	if r.status == 0 {
		return nil
	}
	headers := "Connection: close\r\n"
	if r.status == http.StatusUpgradeRequired {
		headers = "Connection: Upgrade, close\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
	}
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\n%sContent-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\nContent-Length: %d\r\n\r\n%s\n",
		r.status, http.StatusText(r.status), headers, len(r.why)+1, r.why)
}
