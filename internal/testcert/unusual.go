package testcert

import (
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"slices"
	"sync"
)

// rsaKey is short and shared, because RSA keys are slow to make.
var rsaKey = sync.OnceValues(func() (*rsa.PrivateKey, error) { return rsa.GenerateKey(rand.Reader, 1024) })

// RSAServer is like Server, but has an RSA key. text has the certificate and the key as PEM.
func (ca *CA) RSAServer() (pair tls.Certificate, text []byte) {
	key, err := rsaKey()
	must(ca.t, err)
	der, err := x509.CreateCertificate(rand.Reader, ca.Server().Certificate, ca.Certificate, &key.PublicKey, ca.Key)
	must(ca.t, err)
	text = slices.Concat(encode("CERTIFICATE", der), encode("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(key)))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, text
}

// Field is the index of a field in the signed part of a certificate.
type Field int

// The fields that tests replace.
const (
	SerialNumber       Field = 1
	SignatureAlgorithm Field = 2
	PublicKey          Field = 6
)

// Altered makes a certificate that crypto/x509 would refuse to make. It replaces a field of c with
// the DER form of value, and signs the result with ECDSA and SHA-256, whatever algorithm the
// certificate then names. Only the result's TLS and PEM forms have the change.
func (ca *CA) Altered(c *Cert, field Field, value any) *Cert {
	marshal := func(v any) asn1.RawValue {
		der, err := asn1.Marshal(v)
		must(ca.t, err)
		return asn1.RawValue{FullBytes: der}
	}
	var fields []asn1.RawValue
	_, err := asn1.Unmarshal(c.RawTBSCertificate, &fields)
	must(ca.t, err)
	fields[field] = marshal(value)
	signed := marshal(fields)
	digest := sha256.Sum256(signed.FullBytes)
	signature, err := ecdsa.SignASN1(rand.Reader, ca.Key, digest[:])
	must(ca.t, err)
	whole := marshal([]any{signed, fields[SignatureAlgorithm], asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}})
	return &Cert{Certificate: c.Certificate, Key: c.Key, t: c.t, chain: [][]byte{whole.FullBytes}}
}

// Values for Altered.
var (
	// SHA1 and PSS are values of SignatureAlgorithm. PSS has no parameters, and so stands for SHA-1 and a salt of 20 bytes.
	SHA1 = []any{asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 1}}
	PSS  = []any{asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 10}}
	// PSSKey and ExplicitCurveKey are values of PublicKey that have only enough to identify the kind of key.
	PSSKey           = []any{PSS, asn1.BitString{}}
	ExplicitCurveKey = []any{
		[]any{asn1.ObjectIdentifier{1, 2, 840, 10045, 2, 1}, []any{1, []any{asn1.ObjectIdentifier{1, 2, 840, 10045, 1, 1}}}},
		asn1.BitString{},
	}
)
