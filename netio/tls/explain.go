package tls

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

var (
	errStalled     = errors.New("the client stalled in the handshake while others waited for theirs")
	errLongMessage = errors.New("the client's handshake messages exceed 32 KiB; if that is its chain of certificates, shorten it")
)

func layerError(err error) error { return &netio.LayerError{Layer: "TLS", Err: err} }

func wrongProtocol(what layer.ProtocolName) error {
	if what == layer.Unknown {
		return layerError(errors.New("the connection does not begin with a TLS handshake"))
	}
	return layerError(fmt.Errorf("%s came to a TLS port", what))
}

// closedInHandshake returns the error for a client that disconnects after it has received the
// server's certificate. Many clients reject a certificate that way, without sending an alert.
func closedInHandshake(err error) error {
	if _, ok := errors.AsType[*netio.LayerError](err); ok {
		return err
	}
	return layerError(errors.New("the client closed the connection during the handshake: it may not trust the server's certificate, or expect another name in it"))
}

// explained wraps an error of crypto/tls with a text that an operator can understand.
type explained struct {
	text  string
	cause error
}

func (e *explained) Error() string { return e.text }
func (e *explained) Unwrap() error { return e.cause }

// explainHandshake explains a failed handshake. If the client sent an unencrypted alert, that alert
// is the explanation. OpenSSL rejects a certificate that way in TLS 1.3, and crypto/tls mistakes
// the alert for a damaged record.
func explainHandshake(err error, alert tls.AlertError) error {
	if alert != 0 {
		return layerError(&explained{explainAlert(alert), err})
	}
	return explain(err)
}

func explain(err error) error {
	text := fmt.Sprintf("%.300s", plain(err)) // cut, because it may list everything that the client offered
	if bad, ok := errors.AsType[*tls.CertificateVerificationError](err); ok && len(bad.UnverifiedCertificates) > 0 {
		text = explainCertificate(bad.UnverifiedCertificates[0], bad.Err)
	} else if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" {
		text = explainAlert(op.Err)
	} else if text == "client didn't provide a certificate" {
		text = "the client sent no certificate, and one is required; some send none unless it is from an authority that the server trusts"
	} else if strings.HasSuffix(text, "when waiting for *tls.helloRequestMsg") {
		text = "the client asks to renegotiate, which is not supported"
	}
	return layerError(&explained{text, err})
}

func explainAlert(alert error) string {
	if strings.Contains(alert.Error(), "certificate") {
		return "the client rejects the server's certificate: " + plain(alert)
	}
	return "the client sent an alert: " + plain(alert)
}

func explainCertificate(leaf *x509.Certificate, err error) string {
	whose := fmt.Sprintf("the client's certificate %.100q", leaf.Subject)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return fmt.Sprintf("%s is from an unknown authority, %.100q", whose, leaf.Issuer)
	}
	if isInvalid && invalid.Reason == x509.Expired && invalid.Cert == leaf && leaf.NotAfter.Before(time.Now()) {
		return whose + " expired at " + leaf.NotAfter.Format(time.RFC3339)
	}
	return fmt.Sprintf("%s is not valid: %.300s", whose, strings.TrimPrefix(err.Error(), "x509: "))
}

func plain(err error) string { return strings.Replace(err.Error(), "tls: ", "", 1) }
