package tlsfiles

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"

	"github.com/weirmq/weir/internal/tlscompat"
)

// KeyPair reads a certificate with its intermediates, and its key. keyFile is empty if the key is in certFile too. keyFlag is
// the flag that sets keyFile, for the error about a missing key.
func KeyPair(certFile, keyFile, keyFlag string) (tls.Certificate, error) {
	chain, err := readCertificates("certificate file", certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	if key := describeUnsupportedKey(chain[0].Certificate); key != "" {
		return tls.Certificate{}, fmt.Errorf("certificate file %s: the first certificate has %s", certFile, key)
	}
	path := cmp.Or(keyFile, certFile)
	blocks, err := readBlocks("key file", path, "PRIVATE KEY")
	if err != nil {
		return tls.Certificate{}, err
	}
	i := slices.IndexFunc(blocks, func(b *pem.Block) bool { return strings.HasSuffix(b.Type, "PRIVATE KEY") })
	switch {
	case i < 0 && keyFile == "":
		return tls.Certificate{}, fmt.Errorf("certificate file %s has no private key; name the key's file with %s", path, keyFlag)
	case i < 0:
		return tls.Certificate{}, fmt.Errorf("key file %s has no private key, but %s", path, describe(blocks))
	}
	if problem := checkKey(blocks[i]); problem != "" {
		return tls.Certificate{}, fmt.Errorf("key file %s %s", path, problem)
	}
	var chainPEM []byte
	for _, c := range chain {
		chainPEM = append(chainPEM, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})...)
	}
	pair, err := tls.X509KeyPair(chainPEM, pem.EncodeToMemory(blocks[i]))
	if err != nil {
		return pair, fmt.Errorf("key file %s does not go with the first certificate in %s: %s", path, certFile,
			strings.TrimPrefix(err.Error(), "tls: "))
	}
	pair.Leaf = chain[0].Certificate
	return pair, nil
}

// checkKey returns "" if a private key can be read. Otherwise it returns the rest of a sentence about the key's file.
func checkKey(b *pem.Block) string {
	var encrypted struct { // EncryptedPrivateKeyInfo of RFC 5958, which a DER file does not label
		Algorithm pkix.AlgorithmIdentifier
		Data      []byte
	}
	if _, err := asn1.Unmarshal(b.Bytes, &encrypted); err == nil || b.Type == "ENCRYPTED PRIVATE KEY" || b.Headers["DEK-Info"] != "" {
		return "is encrypted; remove its passphrase with: openssl pkey -in KEY -out PLAIN"
	}
	_, pkcs8Err := x509.ParsePKCS8PrivateKey(b.Bytes)
	if pkcs8Err == nil {
		return ""
	}
	_, pkcs1Err := x509.ParsePKCS1PrivateKey(b.Bytes)
	_, ecErr := x509.ParseECPrivateKey(b.Bytes)
	switch key := tlscompat.DescribeKey(b.Bytes); {
	case pkcs1Err == nil || ecErr == nil:
		return ""
	case key != "":
		return "has " + key
	case strings.Contains(ecErr.Error(), "unknown elliptic curve"):
		return "has " + tlscompat.OtherCurveKey
	case b.Type == "OPENSSH PRIVATE KEY":
		return "is in OpenSSH's format; convert it with: ssh-keygen -p -m PKCS8 -f KEY"
	}
	return "has no key that can be read: it is damaged, or is not a private RSA, EC or Ed25519 key"
}

// describeUnsupportedKey describes a certificate's key if crypto/tls cannot use that kind of key, and otherwise returns "".
func describeUnsupportedKey(c *x509.Certificate) string {
	switch c.PublicKey.(type) {
	case *rsa.PublicKey, *ecdsa.PublicKey, ed25519.PublicKey:
		return ""
	}
	return cmp.Or(tlscompat.DescribeKey(c.RawSubjectPublicKeyInfo), tlscompat.OtherKey)
}

// describeWeakKey describes a certificate's key if crypto/tls loads it but does not sign with it, and otherwise returns "".
func describeWeakKey(c *x509.Certificate) string {
	if key, ok := c.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() < 1024 {
		return "an RSA key of fewer than 1024 bits; use 2048"
	}
	if key, ok := c.PublicKey.(*ecdsa.PublicKey); ok && key.Curve == elliptic.P224() {
		return tlscompat.OtherCurveKey
	}
	return ""
}

// SetClientCertificate reads a key pair as KeyPair does, and makes it the certificate of a client's config. The certificate is
// sent even if the server asks for one from other authorities, so that the server can report what is wrong with it.
func SetClientCertificate(config *tls.Config, certFile, keyFile, keyFlag string) error {
	pair, err := KeyPair(certFile, keyFile, keyFlag)
	if err == nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return err
}
