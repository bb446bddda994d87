package httpsink

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
)

const (
	// askAbove is the size above which a request has "Expect: 100-continue". A server that rejects a large body may close
	// the connection while the body is being sent. Its 413 would then be lost, and the batch would be sent for ever.
	askAbove = 1 << 20
	// maxResponse and responseTimeout bound the reading of a response's body, which never changes the result.
	maxResponse     = 64 << 10
	responseTimeout = time.Second
	maxRetryAfter   = 10 * time.Minute
)

// writer calls the transport without an http.Client, which would follow redirects and quote the URL in its errors.
type writer struct {
	sink      *Sink
	transport *http.Transport
}

// response is what Write needs of an HTTP response.
type response struct {
	status int
	header http.Header
	// body is the start of the body.
	body []byte
}

func (w *writer) Write(ctx context.Context, batch []core.Delivery) error {
	body, err := encodeBody(batch)
	if err != nil {
		return &connector.Refusal{Cause: err}
	}
	ask := len(body) > askAbove
	r, err := w.post(ctx, body, ask)
	if ask && r.status == http.StatusExpectationFailed {
		r, err = w.post(ctx, body, false) // RFC 9110, section 10.1.1
	}
	switch {
	case err == nil:
		return w.sink.judge(r)
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return fmt.Errorf("POST: %w", err)
}

func (w *writer) post(ctx context.Context, body []byte, ask bool) (response, error) {
	ctx, cancel := context.WithTimeout(ctx, w.sink.writeTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.sink.url.String(), bytes.NewReader(body))
	if err != nil {
		return response{}, errors.New("the URL is not valid") // err would quote it
	}
	request.Header = w.sink.header.Clone()
	if host := request.Header.Get("Host"); host != "" {
		request.Host = host
	}
	if ask {
		request.Header.Set("Expect", "100-continue")
	}
	r, err := w.transport.RoundTrip(request)
	if err != nil {
		if ctx.Err() != nil {
			err = fmt.Errorf("timeout after %v", w.sink.writeTimeout)
		} else if socketErr, ok := errors.AsType[*net.OpError](err); ok {
			err = socketErr
		} else {
			err = errors.New(w.sink.secrets.excerpt(err.Error())) // such an error can quote what the server has sent
		}
		return response{}, err
	}
	defer r.Body.Close()
	result := response{status: r.StatusCode, header: r.Header}
	// The body of a 101 is the connection itself, and cancelling does not interrupt a read from it.
	if r.StatusCode != http.StatusSwitchingProtocols {
		defer time.AfterFunc(responseTimeout, cancel).Stop()
		// A body that breaks off is not shown, since it may end in a part of a secret.
		if start, err := io.ReadAll(io.LimitReader(r.Body, maxResponse)); err == nil {
			result.body = start
		}
	}
	return result, nil
}

// judge returns the result of a Write that has got a response.
func (s *Sink) judge(r response) error {
	if r.status/100 == 2 {
		return nil
	}
	text := strings.TrimSpace(fmt.Sprintf("HTTP %d %s", r.status, http.StatusText(r.status)))
	if r.status/100 == 3 {
		return errors.New(text + ": redirects are not followed, so give the sink the final URL")
	}
	if excerpt := s.secrets.excerpt(string(r.body)); excerpt != "" {
		text += ": " + excerpt
	}
	cause := errors.New(text)
	switch r.status {
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity:
		return &connector.Refusal{Cause: cause}
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		if wait := retryAfter(r.header, time.Now()); wait > 0 {
			return &connector.Busy{Cause: cause, RetryAfter: wait}
		}
	}
	return cause
}

// retryAfter reads Retry-After, which is a number of seconds or a date (RFC 9110, section 10.2.3).
// It returns 0 if the header is missing or wrong.
func retryAfter(header http.Header, now time.Time) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	date, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	// The date is by the server's clock, which may differ from ours.
	if serverNow, err := http.ParseTime(header.Get("Date")); err == nil {
		now = serverNow
	}
	return min(max(date.Sub(now), 0), maxRetryAfter)
}

// Ping does nothing, since HTTP has no request that every endpoint would answer without an effect.
func (w *writer) Ping(context.Context) error { return nil }

func (w *writer) Close() { w.transport.CloseIdleConnections() }
