// Package tlscompat describes what lies outside the defaults of crypto/tls and crypto/x509: the old
// cipher suites that a listener can be made to accept, and the kinds of keys that cannot be used at
// all. The TLS layer and the readers of TLS files both use it.
package tlscompat

import (
	"bytes"
	"crypto/tls"
	"strings"
)

// LegacySuites are the cipher suites that tls_ciphers = "legacy" adds: AES with RSA key exchange,
// and AES-CBC with SHA-256. RC4 and 3DES are left out, because they are broken.
var LegacySuites = []uint16{
	tls.TLS_RSA_WITH_AES_128_GCM_SHA256, tls.TLS_RSA_WITH_AES_256_GCM_SHA384,
	tls.TLS_RSA_WITH_AES_128_CBC_SHA, tls.TLS_RSA_WITH_AES_256_CBC_SHA, tls.TLS_RSA_WITH_AES_128_CBC_SHA256,
	tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256,
}

// AllSuites returns the default cipher suites, followed by LegacySuites.
func AllSuites() (ids []uint16) {
	for _, suite := range tls.CipherSuites() {
		ids = append(ids, suite.ID)
	}
	return append(ids, LegacySuites...)
}

// These descriptions of keys complete a sentence such as "the certificate has ...".
const (
	explicitCurveKey = "an EC key with explicit curve parameters, which is not supported; " +
		"name the curve with: openssl ec -param_enc named_curve, and issue the certificate again"
	OtherCurveKey = "an EC key on a curve that is not supported; use P-256, P-384 or P-521"
	OtherKey      = "a kind of key that is not supported; use RSA, EC or Ed25519"

	pssKey = "an RSA-PSS key, which is not supported; make a plain RSA key with: openssl genpkey -algorithm RSA, " +
		"and issue the certificate again"
)

// Object identifiers in DER.
const (
	oidPSS        = "\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a" // 1.2.840.113549.1.1.10
	oidEC         = "\x06\x07\x2a\x86\x48\xce\x3d\x02\x01"         // 1.2.840.10045.2.1
	oidPrimeField = "\x06\x07\x2a\x86\x48\xce\x3d\x01\x01"         // 1.2.840.10045.1.1, only in explicit parameters
	oidDSA        = "\x06\x07\x2a\x86\x48\xce\x38\x04\x01"         // 1.2.840.10040.4.1
	oidEd448      = "\x06\x03\x2b\x65\x71"                         // 1.3.101.113
)

// DescribeKey says why crypto/x509 cannot use a key, or returns "" if it finds no reason. der is a
// public or private key that crypto/x509 has refused.
func DescribeKey(der []byte) string {
	has := func(oid string) bool { return bytes.Contains(der, []byte(oid)) }
	switch {
	case has(oidPrimeField):
		return explicitCurveKey
	case has(oidPSS):
		return pssKey
	case has(oidEC):
		return OtherCurveKey
	case has(oidDSA), has(oidEd448):
		return OtherKey
	}
	return ""
}

// MentionsPSS reports whether der has the object identifier of RSA-PSS.
func MentionsPSS(der []byte) bool { return bytes.Contains(der, []byte(oidPSS)) }

// DescribeParseError returns the description of a certificate's key if that key is why
// x509.ParseCertificate failed with the given text. Otherwise it returns "".
func DescribeParseError(text string) string {
	switch {
	case strings.HasSuffix(text, "x509: invalid ECDSA parameters"):
		return explicitCurveKey
	case strings.HasSuffix(text, "x509: unsupported elliptic curve"):
		return OtherCurveKey
	}
	return ""
}
