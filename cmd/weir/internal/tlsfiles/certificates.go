package tlsfiles

import (
	"cmp"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/weirmq/weir/internal/tlscompat"
)

// certificate is a certificate in a file, with the settings that a TRUSTED CERTIFICATE block adds to it.
type certificate struct {
	*x509.Certificate
	settings trustSettings
}

// trustSettings is the start of the structure that OpenSSL appends to the certificate in a TRUSTED CERTIFICATE block. Its
// lists hold the purposes of `openssl x509 -addtrust` and `-addreject`.
type trustSettings struct {
	Trust  []asn1.ObjectIdentifier `asn1:"optional"`
	Reject []asn1.ObjectIdentifier `asn1:"optional,tag:0"`
}

// Certificates returns those certificates in a file that can be read, if any.
func Certificates(path string) (list []*x509.Certificate) {
	found, _ := readCertificates("certificate file", path)
	for _, c := range found {
		list = append(list, c.Certificate)
	}
	return list
}

// readCertificates returns a file's certificates, at least one. If any cannot be read, it returns the others together with
// the first error.
func readCertificates(what, path string) (list []certificate, err error) {
	blocks, err := readBlocks(what, path, "CERTIFICATE")
	for _, b := range blocks {
		if b.Type != "CERTIFICATE" && b.Type != "TRUSTED CERTIFICATE" && b.Type != "X509 CERTIFICATE" {
			continue
		}
		if c, problem := parseCertificate(b); problem == nil {
			list = append(list, c)
		} else {
			err = cmp.Or(err, fmt.Errorf("%s %s: certificate %d cannot be read: %w", what, path, len(list)+1, problem))
		}
	}
	if len(list) == 0 && err == nil {
		err = &noCertificateError{what, path, describe(blocks)}
	}
	return list, err
}

// noCertificateError is the error for a file that has only other blocks.
type noCertificateError struct{ what, path, instead string }

func (e *noCertificateError) Error() string {
	return fmt.Sprintf("%s %s has no certificate, but %s", e.what, e.path, e.instead)
}

func parseCertificate(b *pem.Block) (c certificate, err error) {
	der := b.Bytes
	if b.Type == "TRUSTED CERTIFICATE" {
		var first asn1.RawValue
		rest, err := asn1.Unmarshal(der, &first)
		if err == nil && len(rest) > 0 {
			_, err = asn1.Unmarshal(rest, &c.settings)
		}
		if err != nil {
			return c, errors.New("the certificate or its trust settings are damaged")
		}
		der = first.FullBytes
	}
	if c.Certificate, err = x509.ParseCertificate(der); err != nil {
		if key := tlscompat.DescribeParseError(err.Error()); key != "" {
			err = errors.New("it has " + key)
		}
	}
	return c, err
}
