package jwt

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/weirmq/weir/internal/textfile"
	"github.com/weirmq/weir/plugins"
)

// key is a secret or a public key. Only the keys of a key set have an id.
type key struct {
	id       string
	material any
}

const (
	// maxKeys limits the number of keys, and so the number of signature checks that one token can cause.
	maxKeys = 100
	// maxKeysMiB limits the size of a key file or of a JWKS response.
	maxKeysMiB = 1
	pemBegin   = "-----BEGIN "
)

var (
	errKeyType = errors.New("it is not an RSA, P-256, P-384, P-521 or Ed25519 public key")
	errPrivate = errors.New("it is a private key, which the broker should not hold; give it the public one (openssl pkey -in KEY -pubout)")
)

func readSecret(path string, a algorithm, host *plugins.Host) ([]key, error) {
	secret, err := textfile.Secret("JWT secret file", path)
	if err != nil {
		return nil, err
	}
	if textfile.BeginsLikeUTF16(secret) && host != nil {
		host.Report("the JWT secret is used byte for byte",
			fmt.Errorf("%s begins like UTF-16, but does not count as text; if it is text, save it as UTF-8", path))
	}
	_, notDER := x509.ParsePKIXPublicKey([]byte(secret))
	switch {
	case notDER == nil || strings.Contains(secret, pemBegin) || strings.Contains(secret, `"kty"`):
		err = errors.New("it holds a key and not a secret; give a public key as --jwt-key-file, or a key set as --jwt-jwks")
	case len(secret) < a.secretSize:
		err = fmt.Errorf("the secret has %d bytes, and %s needs at least %d; make one with: openssl rand -hex %[3]d", len(secret), a, a.secretSize)
	default:
		return []key{{material: []byte(secret)}}, nil
	}
	return nil, fmt.Errorf("JWT secret file %s: %w", path, err)
}

func readLimited(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxKeysMiB<<20+1))
	if len(data) > maxKeysMiB<<20 {
		return nil, fmt.Errorf("it is over %d MiB, which is too large", maxKeysMiB)
	}
	return data, err
}

// readKeys reads the public keys in a PEM file. It also returns the algorithm with the given name
// or, if name is empty, the default algorithm for the first key.
func readKeys(path, name string) (keys []key, a algorithm, err error) {
	if name != "" {
		if a, err = findAlgorithm(name, false); err != nil {
			return nil, a, err
		}
	}
	text, err := textfile.Decode("JWT key file", path, maxKeysMiB)
	if err != nil {
		return nil, a, err
	}
	for _, b := range splitPEM(text) {
		public, err := parsePEM(b.text)
		switch {
		case err != nil:
		case a.keyType == "":
			a, err = defaultAlgorithm(public)
		default:
			err = a.checkKey(public)
		}
		if err != nil {
			return nil, a, fmt.Errorf("%s: this key cannot be used: %w", textfile.Place(path, b.line), err)
		}
		keys = append(keys, key{material: public})
	}
	switch {
	case len(keys) == 0:
		return nil, a, fmt.Errorf("JWT key file %s has no line -----BEGIN PUBLIC KEY----- or -----BEGIN CERTIFICATE-----; it must be PEM", path)
	case len(keys) > maxKeys:
		return nil, a, fmt.Errorf("JWT key file %s has more than %d keys; remove those that are out of use", path, maxKeys)
	}
	return keys, a, nil
}

type pemBlock struct {
	line int
	text []byte
}

// splitPEM splits text into PEM blocks, because pem.Decode would silently skip a damaged block. It
// also removes indentation, and separates blocks that share a line because files were concatenated.
func splitPEM(text string) (blocks []pemBlock) {
	for line := range textfile.Lines(text) {
		for i, piece := range strings.Split(line.Text, pemBegin) {
			if i > 0 {
				blocks = append(blocks, pemBlock{line.Number, []byte(pemBegin)})
			}
			if piece = textfile.Trim(piece); len(blocks) > 0 && piece != "" {
				last := &blocks[len(blocks)-1]
				last.text = append(append(last.text, piece...), '\n')
			}
		}
	}
	return blocks
}

func parsePEM(text []byte) (public any, err error) {
	block, _ := pem.Decode(text)
	switch {
	case block == nil:
		return nil, errors.New("it is cut short or damaged; copy it again")
	// openssl writes EC PARAMETERS before a private key.
	case strings.Contains(block.Type, "PRIVATE"), block.Type == "EC PARAMETERS":
		return nil, errPrivate
	case block.Type == "PUBLIC KEY":
		if public, err = x509.ParsePKIXPublicKey(block.Bytes); err != nil {
			return nil, fmt.Errorf("%w (%w)", errKeyType, err)
		}
		return public, nil
	case block.Type == "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case block.Type == "CERTIFICATE":
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return certificate.PublicKey, nil
	}
	return nil, fmt.Errorf("it is a %.40q, and not a public key or a certificate", block.Type)
}
