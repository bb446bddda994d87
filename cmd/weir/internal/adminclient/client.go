// Package adminclient finds the admin port and the token of a running broker, and calls its admin API.
package adminclient

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/url"
	"os"
	"syscall"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/internal/adminapi"
)

// maxResponseSize limits the size of a JSON response. It is large enough for a page of the longest client ids.
const maxResponseSize = 1 << 30

// Client is a client of the admin API.
type Client struct {
	endpoint
	timeout time.Duration
	// transport is used directly, because an http.Client would follow redirects. It has no proxy either, so the token is
	// sent only to the admin port.
	transport *http.Transport
}

// Connect finds the broker's admin port and token, and returns a client. It sends no request yet.
func (f *Flags) Connect() (*Client, error) {
	e, err := f.locate(config.PackagedFile)
	if err != nil {
		return nil, err
	}
	timeout := time.Duration(f.Timeout)
	return &Client{e, timeout, &http.Transport{
		DialContext:     (&net.Dialer{Timeout: timeout}).DialContext,
		TLSClientConfig: e.tls, TLSHandshakeTimeout: timeout, ResponseHeaderTimeout: timeout,
	}}, nil
}

// Call sends a request to a route below /api/v1, and decodes the JSON response into reply. If reply is nil, the response
// must have no content.
func (c *Client) Call(ctx context.Context, method, route string, query url.Values, reply any) error {
	if c.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.timeout)
		defer cancel()
	}
	want := "application/json"
	if reply == nil {
		want = ""
	}
	body, err := c.Open(ctx, method, route, query, want)
	if err != nil {
		return err
	}
	defer body.Close()
	text, err := io.ReadAll(io.LimitReader(body, maxResponseSize))
	if err != nil {
		return c.transportError(ctx, err)
	}
	if reply != nil && json.Unmarshal(text, reply) != nil {
		return c.UnexpectedJSON()
	}
	return nil
}

// Open sends a request to a route below /api/v1, and returns the body of the response. The body must have the media type
// want. If want is empty, the response must have no content.
func (c *Client) Open(ctx context.Context, method, route string, query url.Values, want string) (io.ReadCloser, error) {
	target := c.url.JoinPath("api/v1", route)
	target.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, c.transportError(ctx, err)
	}
	kind, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	if want == "" && response.StatusCode == http.StatusNoContent ||
		want != "" && response.StatusCode == http.StatusOK && kind == want {
		return response.Body, nil
	}
	defer response.Body.Close()
	return nil, c.responseError(response)
}

func (c *Client) responseError(response *http.Response) error {
	text, _ := io.ReadAll(io.LimitReader(response.Body, 64<<10))
	var reply adminapi.Error
	switch code := response.StatusCode; {
	case code/100 == 3:
		return c.notAdminPort("it redirects, and the token is not sent on")
	case code == http.StatusBadRequest && bytes.Contains(text, []byte("HTTPS")):
		return fmt.Errorf("%s speaks TLS; pass --admin https://%[1]s", c.url.Host)
	case code < 400 || json.Unmarshal(text, &reply) != nil || reply.Error == "":
		return c.notAdminPort(fmt.Sprintf("it answers with a page of its own, status %d", code))
	case code == http.StatusUnauthorized:
		return fmt.Errorf("the broker at %s does not accept the token from %s; is that another broker's? The right one is %s in its data folder",
			c.url.Host, c.tokenSource, adminapi.TokenFile)
	}
	return errors.New(reply.Error)
}

// UnexpectedJSON returns the error for a response that is JSON, but not the JSON that Weir sends.
func (c *Client) UnexpectedJSON() error { return c.notAdminPort("its JSON is something else") }

func (c *Client) notAdminPort(why string) error {
	return fmt.Errorf("%s is not Weir's admin port (%s); pass as --admin the address that the broker logs as \"admin listening\"", c.url.Host, why)
}

// transportError explains why a request got no HTTP response, and what the user can do about it.
func (c *Client) transportError(ctx context.Context, err error) error {
	host := c.url.Host
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	op, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return cli.ErrInterrupted
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("nothing listens at %s; start the broker, or say where its admin port is with --admin or --config", host)
	case ctx.Err() != nil || os.IsTimeout(err):
		return fmt.Errorf("%s has not answered within %v; check that it is the broker's admin port, or raise --timeout",
			host, c.timeout)
	case untrusted:
		return fmt.Errorf("%s: %w; name its CA with --admin-ca, and give --admin a host that the certificate has; if you have just replaced it, send the broker SIGHUP", host, err)
	case plain:
		return fmt.Errorf("%s does not speak TLS; pass --admin http://%[1]s", host)
	case op != nil && op.Op == "dial":
		return fmt.Errorf("%s cannot be reached: %w", host, op.Err)
	}
	return fmt.Errorf("%s gave no HTTP answer (%w): the broker has just stopped, or this is not Weir's admin port but, say, an MQTT listener", host, err)
}
