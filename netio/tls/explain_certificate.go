package tls

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/weirmq/weir/internal/tlscompat"
)

// explainCertificate explains why the chain that begins with leaf could not be verified.
func explainCertificate(leaf *x509.Certificate, err error) string {
	name := func(c *x509.Certificate) string {
		text := fmt.Sprintf("the client's certificate %.100q", leaf.Subject)
		if c != leaf {
			text = fmt.Sprintf("the authority %.100q of %s", c.Subject, text)
		}
		return text
	}
	if unknown, ok := errors.AsType[x509.UnknownAuthorityError](err); ok && unknown.Cert != nil {
		return name(unknown.Cert) + " " + explainIssuer(unknown)
	}
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	switch c, now := invalid.Cert, time.Now(); {
	case !ok || c == nil:
	case invalid.Reason == x509.Expired && now.After(c.NotAfter):
		return fmt.Sprintf("%s expired at %s; renew it", name(c), c.NotAfter.Format(time.RFC3339))
	case invalid.Reason == x509.Expired && now.Before(c.NotBefore):
		return fmt.Sprintf("%s is not valid yet: the server's time is before %s; check the clocks of the server and the authority",
			name(c), c.NotBefore.Format(time.RFC3339))
	case invalid.Reason == x509.IncompatibleUsage:
		return name(leaf) + " has an incompatible key usage: it and its authorities must allow clientAuth in any extendedKeyUsage"
	case invalid.Reason == x509.NotAuthorizedToSign:
		return name(c) + " may not sign certificates; issue it again with basicConstraints CA:TRUE"
	}
	return fmt.Sprintf("%s is not valid: %.300s", name(leaf), strings.TrimPrefix(err.Error(), "x509: "))
}

// explainIssuer returns the rest of a sentence about e.Cert. crypto/x509 also reports an unknown
// authority if it knows the authority and cannot accept its signature. Only the error's text then
// has the reason.
func explainIssuer(e x509.UnknownAuthorityError) string {
	c := e.Cert
	_, reason, known := strings.Cut(e.Error(), " (possibly because of ")
	reason, _, _ = strings.Cut(reason, " while trying to verify")
	badSignature := explainSignature(c)
	switch {
	case !known && bytes.Equal(c.RawIssuer, c.RawSubject):
		return fmt.Sprintf("is from an unknown authority, %.100q, which is itself; to trust it, add it to tls_client_ca", c.Issuer)
	case !known && signedWithPSS(c): // crypto/x509 does not consider an authority whose key it cannot read
		return fmt.Sprintf("is signed with RSA-PSS by %.100q, which either has an RSA-PSS key or is not in tls_client_ca; "+
			"an authority needs a plain RSA, EC or Ed25519 key", c.Issuer)
	case !known && badSignature != "":
		return fmt.Sprintf("%s, and check that its authority, %.100q, is in tls_client_ca", badSignature, c.Issuer)
	case !known:
		return fmt.Sprintf("is from an unknown authority, %.100q; add that to tls_client_ca, or have the client send its intermediates", c.Issuer)
	case strings.Contains(reason, "parent certificate cannot sign"):
		return fmt.Sprintf("is from %.100q, which may not sign certificates; issue that again with basicConstraints CA:TRUE "+
			"and keyUsage keyCertSign", c.Issuer)
	case badSignature != "":
		return badSignature
	case strings.Contains(reason, "verification error"), strings.Contains(reason, "verification failure"),
		strings.Contains(reason, "but have public key of type"):
		return fmt.Sprintf("is from an unknown authority, %.100q: a known authority has that name, but another key; "+
			"it may have been made anew", c.Issuer)
	}
	return fmt.Sprintf("is from %.100q, and is refused: %.200s", c.Issuer, strings.Trim(reason, `"`))
}

// explainSignature says why crypto/x509 does not accept the algorithm with which c is signed. It
// returns "" if the algorithm is accepted.
func explainSignature(c *x509.Certificate) string {
	switch c.SignatureAlgorithm {
	case x509.SHA1WithRSA, x509.ECDSAWithSHA1, x509.DSAWithSHA1:
		return "is signed with SHA-1, which is insecure; issue it again with SHA-256"
	case x509.MD5WithRSA:
		return "is signed with MD5, which is insecure; issue it again with SHA-256"
	case x509.UnknownSignatureAlgorithm, x509.DSAWithSHA256:
		if signedWithPSS(c) {
			return "is signed with RSA-PSS parameters that are not supported; issue it again " +
				"with SHA-256 and a salt as long as the hash (openssl: -sigopt rsa_pss_saltlen:digest)"
		}
		return "is signed with an algorithm that is not supported; issue it again with RSA or ECDSA, and SHA-256"
	}
	return ""
}

func signedWithPSS(c *x509.Certificate) bool {
	// The signature's algorithm follows the signed part, which may name RSA-PSS for the certificate's own key.
	_, algorithm, _ := bytes.Cut(c.Raw, c.RawTBSCertificate)
	return tlscompat.MentionsPSS(algorithm)
}
