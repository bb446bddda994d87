package tls

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/weirmq/weir/internal/tlscompat"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

// The explain files reword the errors of crypto/tls for an operator. Each text names the cause and,
// where there is one, the cure. crypto/tls has no types for most of its errors, so they are
// recognized by their text. Tests provoke them, and fail if an upgrade of Go rewords one.

var (
	errLongMessage = errors.New("the client's handshake messages exceed 32 KiB; if that is its chain of certificates, shorten it")
	// Many clients reject a certificate by disconnecting, without sending an alert.
	errClosedAfterReply = errors.New("the client closed the connection during the handshake: " +
		"it may not trust the server's certificate, or expect another name in it")
)

// longWait is the time in the queue from which the wait is the likely reason that a client hangs up.
const longWait = time.Second

func layerError(err error) error { return &netio.LayerError{Layer: "TLS", Err: err} }

// wrongProtocol explains input that does not begin with a handshake record.
func wrongProtocol(what layer.ProtocolName, input []byte) error {
	switch {
	case what != layer.Unknown:
		return layerError(errors.New(layer.WrongPort(what, "TLS")))
	case input[0] == 0x80:
		return layerError(errors.New("the connection seems to begin with a hello in the format of SSL 2; make the client use TLS 1.2 or later"))
	}
	return layerError(errors.New("the connection does not begin with a TLS handshake"))
}

// explainEOF returns the error for the end of the input during a handshake.
func (h *handshake) explainEOF(err error) error {
	_, fromLayer := errors.AsType[*netio.LayerError](err)
	switch waited := time.Since(h.joined); {
	case fromLayer:
	case h.phase == waiting && h.replied:
		return layerError(errClosedAfterReply)
	case h.phase == granted && waited >= longWait:
		return layerError(fmt.Errorf("the client hung up while its handshake waited %v for a turn: "+
			"more clients are connecting than the server can take", waited.Round(longWait/10)))
	}
	return err
}

// PendingStep implements the method that layer.Base describes.
func (c *conn) PendingStep() string {
	switch h, below := c.handshake, c.Base.PendingStep(); {
	case below != "" || c.Opened():
		return below
	case h == nil && c.partial.Len() == 0:
		return "the client has not begun a TLS handshake"
	case h != nil && h.phase != waiting:
		return "the TLS handshake is waiting for a turn, since more clients are connecting than the server can take"
	case h != nil && h.replied:
		return "the client has not answered the server's part of the TLS handshake; " +
			"it may be slow, or large packets may be lost on the way to it"
	}
	return "only a part of the client's TLS hello has arrived"
}

// explained wraps an error of crypto/tls with a text that an operator can understand.
type explained struct {
	text  string
	cause error
}

func (e *explained) Error() string { return e.text }
func (e *explained) Unwrap() error { return e.cause }

// explainFailure explains a failed handshake. It runs on the handshake's goroutine.
func (h *handshake) explainFailure(err error, config *tls.Config) error {
	switch {
	case h.alert != 0:
		// OpenSSL rejects a certificate with an unencrypted alert in TLS 1.3, and crypto/tls mistakes
		// that alert for a damaged record.
		return layerError(&explained{explainAlert(h.alert), err})
	case errors.Is(err, io.EOF): // a close_notify alert
		return layerError(errClosedAfterReply)
	}
	if text := explainNegotiation(err, h.conn, h.hello.Bytes(), config); text != "" {
		return layerError(&explained{text, err})
	}
	return explain(err)
}

// rewordings maps a part of an error's text to the explanation of that error.
var rewordings = []struct{ part, text string }{
	{"client didn't provide a certificate", "the client sent no certificate, and one is required; some clients withhold a " +
		"certificate whose authority is not in tls_client_ca, or that uses an RSA-PSS key, SHA-1 or an unusual curve"},
	{"x509: negative serial number", "a certificate of the client has a negative serial number; " +
		"issue it again, or run this program with GODEBUG=x509negativeserial=1"},
	{"contains an unsupported public key", "the client's certificate has a kind of key that is not supported, " +
		"such as RSA-PSS, DSA or Ed448; issue it for a plain RSA, EC or Ed25519 key"},
	{"-bit keys are insecure", "an RSA key in the handshake has fewer than 1024 bits; issue its certificate for a longer key"},
	{"invalid signature by the client certificate", "the client signed the handshake with a key that does not go with its certificate"},
	{"client certificate used with invalid signature algorithm", "the client signed the handshake with an algorithm " +
		"that the server did not offer, such as SHA-1; make the client sign with SHA-256"},
	{"missing signature_algorithms", "the client lists no signature algorithms, and so " + onlySHA1},
	{"inappropriate protocol fallback", "the client retries with an older TLS version after a failure (TLS_FALLBACK_SCSV); " +
		"look for the cause of its first failure"},
	{"unexpected early data", "the client sends early data (0-RTT), which is not supported; turn that off in the client"},
	{"incompatible point formats", "the client supports only compressed EC points; enable uncompressed points in the client"},
	{"when waiting for *tls.helloRequestMsg", "the client asks to renegotiate, which is not supported"},
	{"local error: tls: bad record MAC", "a record of the client cannot be decrypted (bad record MAC): it was damaged on the way, " +
		"or the client has a fault, such as two threads that write at once"},
}

func explain(err error) error {
	text := fmt.Sprintf("%.300s", plain(err)) // cut, because it may list everything that the client offered
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok && len(bad.UnverifiedCertificates) > 0 {
		text = explainCertificate(bad.UnverifiedCertificates[0], bad.Err)
	} else if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" {
		text = explainAlert(op.Err)
	} else if key := tlscompat.DescribeParseError(text); key != "" {
		text = "a certificate of the client has " + key
	} else {
		for _, r := range rewordings {
			if strings.Contains(err.Error(), r.part) {
				text = r.text
				break
			}
		}
	}
	return layerError(&explained{text, err})
}

const checkClient = "check that it trusts the certificate's authority, connects to a name that the certificate has, " +
	"and has the right time"

// alertAdvice says what to do about each alert that clients commonly send.
var alertAdvice = map[string]string{
	"unknown certificate authority": "give the client the authority's certificate, and put any intermediates in tls_cert",
	"bad certificate":               checkClient,
	"unknown certificate":           checkClient,
	"expired certificate":           "renew the certificate, or set the client's clock",
	"revoked certificate":           "replace the certificate",
	"unsupported certificate":       "check that the certificate allows serverAuth, and that the client supports its kind of key",
	"error decrypting message":      "it cannot verify a signature; it may trust an authority with the same name and another key",
	"handshake failure":             "it may reject the server's certificate, or lack a certificate of its own",
	"internal error":                "see the client's own log; it may reject the server's certificate, or be out of memory",
	"record overflow":               "it needs smaller records, but max_fragment_length is not supported; give it a buffer of 16 KiB",
}

func explainAlert(alert error) string {
	name := plain(alert)
	text := "the client sent an alert: " + name
	if strings.Contains(name, "certificate") {
		text = "the client rejects the server's certificate: " + name
	}
	if advice := alertAdvice[name]; advice != "" {
		text += "; " + advice
	}
	return text
}

func plain(err error) string { return strings.Replace(err.Error(), "tls: ", "", 1) }
