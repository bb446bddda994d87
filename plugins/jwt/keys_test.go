package jwt

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"github.com/lestrrat-go/jwx/v3/jwa"
	"github.com/lestrrat-go/jwx/v3/jwk"
)

var (
	rsaKey    = got(rsa.GenerateKey(rand.Reader, 2048))
	firstKey  = got(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	secondKey = got(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
)

func block(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func publicPEM(private crypto.Signer) string {
	return block("PUBLIC KEY", got(x509.MarshalPKIXPublicKey(private.Public())))
}

func TestSecretFiles(t *testing.T) {
	wide := "\xFF\xFE" + strings.Join(strings.Split(secret+"\r\n", ""), "\x00") + "\x00"
	random := "\xFF\xFE" + strings.Repeat("\x9C\x41", 15) + " \n"
	for content, want := range map[string]string{
		secret + "\n":                     secret,
		"\uFEFF" + secret + " \r\n \r\n":  secret,
		wide:                              secret,
		secret + "\r\n" + secret + "\r\n": secret + "\n" + secret,
		random:                            random,
		random[2:] + "\r\n":               random[2:] + "\r\n",
	} {
		expect(t, start(t, Options{SecretFile: write(t, content)}), sign(jwa.HS256(), []byte(want), anna), "")
	}
}

func TestKeyFiles(t *testing.T) {
	edKey, largeKey := ed25519.NewKeyFromSeed([]byte(secret[:32])), got(ecdsa.GenerateKey(elliptic.P521(), rand.Reader))
	certificate := got(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, secondKey.Public(), secondKey))
	for _, test := range []struct {
		content, configured string
		algorithm           jwa.SignatureAlgorithm
		private             any
	}{
		{publicPEM(rsaKey), "", jwa.RS256(), rsaKey},
		{block("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&rsaKey.PublicKey)), "ps384", jwa.PS384(), rsaKey},
		{publicPEM(edKey), "", jwa.EdDSA(), edKey},
		{publicPEM(edKey), "Ed25519", jwa.EdDSAEd25519(), edKey},
		{publicPEM(largeKey), "", jwa.ES512(), largeKey},
		{"the old key\n" + publicPEM(firstKey) + "# the new\n" + block("CERTIFICATE", certificate), "", jwa.ES256(), secondKey},
		{strings.TrimSpace(publicPEM(firstKey)) + publicPEM(secondKey), "", jwa.ES256(), secondKey},
		{"\uFEFF  " + strings.ReplaceAll(publicPEM(firstKey), "\n", " \r\n  "), "", jwa.ES256(), firstKey},
	} {
		p := start(t, Options{KeyFile: write(t, test.content), Algorithm: test.configured})
		expect(t, p, sign(test.algorithm, test.private, anna, "kid", "any"), "")
	}
}

func TestTheTokenChoosesNoKey(t *testing.T) {
	public := publicPEM(firstKey)
	p := start(t, Options{KeyFile: write(t, public)})
	expect(t, p, sign(jwa.HS256(), []byte(public), anna), "ES256 is configured")
	expect(t, p, sign(jwa.ES256(), secondKey, anna, "jwk", got(jwk.Import(secondKey.Public()))), "not signed with")
	issuer := serveKeys(t, keySetOf(entry(secondKey, "2")))
	expect(t, p, sign(jwa.ES256(), secondKey, anna, "kid", "2", "jku", issuer.URL, "x5u", issuer.URL), "not signed with")
	if issuer.requests.Load() > 0 {
		t.Error("a URL in a token was fetched")
	}
}

func TestBadOptions(t *testing.T) {
	secretFile, public := write(t, secret[:32]), publicPEM(firstKey)
	for _, test := range []struct {
		options Options
		want    string
	}{
		{Options{}, "exactly one"},
		{Options{SecretFile: secretFile, KeyFile: secretFile}, "exactly one"},
		{Options{SecretFile: secretFile, Leeway: -1}, "negative"},
		{Options{SecretFile: secretFile, Algorithm: "none"}, "choose from HS256, HS384, HS512"},
		{Options{SecretFile: secretFile, Algorithm: "RS256"}, "not a JWT algorithm for a secret"},
		{Options{SecretFile: secretFile, Algorithm: "HS512"}, "needs at least 64"},
		{Options{SecretFile: secretFile + "x"}, "no such file"},
		{Options{SecretFile: write(t, secret[:31]+"\n")}, "has 31 bytes"},
		{Options{SecretFile: write(t, public)}, "holds a key"},
		{Options{SecretFile: write(t, keySetOf(entry(firstKey, "1")))}, "holds a key"},
		{Options{SecretFile: write(t, string(got(x509.MarshalPKIXPublicKey(firstKey.Public()))))}, "holds a key"},
		{Options{KeyFile: secretFile}, "must be PEM"},
		{Options{KeyFile: write(t, public), Algorithm: "HS256"}, "not a JWT algorithm for public keys"},
		{Options{KeyFile: write(t, public), Algorithm: "ES384"}, "ES384 needs P-384"},
		{Options{KeyFile: write(t, public+publicPEM(rsaKey))}, "line 5: this key cannot be used: its type is RSA"},
		{Options{KeyFile: write(t, public[:100]+"\n"+public)}, "line 1: this key cannot be used: it is cut short"},
		{Options{KeyFile: write(t, block("PRIVATE KEY", got(x509.MarshalPKCS8PrivateKey(firstKey))))}, "-pubout"},
		{Options{KeyFile: write(t, publicPEM(got(rsa.GenerateKey(rand.Reader, 1024))))}, "1024 bits"},
		{Options{KeyFile: write(t, strings.Repeat(public, 101))}, "more than 100 keys"},
		{Options{KeyFile: write(t, block("PUBLIC KEY", []byte("other")))}, "not an RSA, P-256"},
		{Options{JWKS: "http://user:" + secret + "/@127.0.0.1/"}, "write / as %2F"},
		{Options{JWKS: secretFile, Algorithm: "HS256"}, "not a JWT algorithm for public keys"},
		{Options{JWKS: write(t, "{\n\"keys\":[,]}")}, "line 2 is not valid JSON"},
		{Options{JWKS: write(t, `{"issuer":"idp"}`)}, "jwks_uri"},
		{Options{JWKS: write(t, keySetOf(entry(firstKey, "1")))}, "no signing key for RS256 (key 1: its type is P-256"},
		{Options{JWKS: write(t, keySetOf(`{"kty":"oct","k":"`+secret+`"}`))}, "no signing key"},
		{Options{JWKS: write(t, keySetOf(`{"kty":"EC","d":"`+secret+`"}`))}, "private key"},
	} {
		if _, err := New(t.Context(), test.options, nil); !strings.Contains(fmt.Sprint(err), test.want) || strings.Contains(err.Error(), secret[:16]) {
			t.Errorf("got %v, want %s", err, test.want)
		}
	}
}
