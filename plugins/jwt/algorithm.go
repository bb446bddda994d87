package jwt

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"fmt"
	"strings"

	"github.com/lestrrat-go/jwx/v3/jwa"
)

type algorithm struct {
	jwa.SignatureAlgorithm
	// keyType is the type of public key that the algorithm uses. If keyType is empty, the algorithm
	// uses a secret of at least secretSize bytes (RFC 7518, section 3.2).
	keyType    string
	secretSize int
}

// algorithms lists the supported algorithms. For each type of key, the first entry is the default.
var algorithms = []algorithm{
	{jwa.HS256(), "", 32},
	{jwa.HS384(), "", 48},
	{jwa.HS512(), "", 64},
	{jwa.RS256(), "RSA", 0},
	{jwa.RS384(), "RSA", 0},
	{jwa.RS512(), "RSA", 0},
	{jwa.PS256(), "RSA", 0},
	{jwa.PS384(), "RSA", 0},
	{jwa.PS512(), "RSA", 0},
	{jwa.ES256(), "P-256", 0},
	{jwa.ES384(), "P-384", 0},
	{jwa.ES512(), "P-521", 0},
	{jwa.EdDSA(), "Ed25519", 0},
	{jwa.EdDSAEd25519(), "Ed25519", 0},
}

// findAlgorithm looks up an algorithm by name. It searches either the algorithms for secrets or the
// algorithms for public keys, so that a public key can never be used as a secret.
func findAlgorithm(name string, forSecret bool) (algorithm, error) {
	var names []string
	for _, a := range algorithms {
		if (a.keyType == "") != forSecret {
			continue
		}
		if strings.EqualFold(a.String(), name) {
			return a, nil
		}
		names = append(names, a.String())
	}
	keys := "public keys"
	if forSecret {
		keys = "a secret"
	}
	return algorithm{}, fmt.Errorf("%q is not a JWT algorithm for %s; choose from %s", name, keys, strings.Join(names, ", "))
}

// defaultAlgorithm returns the default algorithm for a public key, or an error if the key is not supported.
func defaultAlgorithm(public any) (algorithm, error) {
	var keyType string
	switch k := public.(type) {
	case *rsa.PublicKey:
		keyType = "RSA"
		if k.N.BitLen() < 2048 { // RFC 7518, section 3.3
			return algorithm{}, fmt.Errorf("it is an RSA key of %d bits; use one of at least 2,048", k.N.BitLen())
		}
	case *ecdsa.PublicKey:
		keyType = k.Params().Name
	case ed25519.PublicKey:
		keyType = "Ed25519"
	}
	for _, a := range algorithms {
		if a.keyType == keyType && keyType != "" {
			return a, nil
		}
	}
	return algorithm{}, errKeyType
}

// checkKey returns an error if a public key cannot be used with the algorithm.
func (a algorithm) checkKey(public any) error {
	natural, err := defaultAlgorithm(public)
	if err == nil && natural.keyType != a.keyType {
		return fmt.Errorf("its type is %s, but %s needs %s", natural.keyType, a, a.keyType)
	}
	return err
}
