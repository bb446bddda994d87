package tlsfiles

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/testcert"
)

// trusted returns a TRUSTED CERTIFICATE block. settings is in DER.
func trusted(ca *testcert.CA, settings string) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "TRUSTED CERTIFICATE", Bytes: slices.Concat(ca.Raw, []byte(settings))})
}

// Trust settings as openssl x509 writes them.
const (
	aliasOnly     = "\x30\x04\x0c\x02hi"
	trustClients  = "\x30\x10\x30\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x02\x0c\x02hi"
	rejectClients = "\x30\x0c\xa0\x0a\x06\x08\x2b\x06\x01\x05\x05\x07\x03\x02"
	trustAll      = "\x30\x08\x30\x06\x06\x04\x55\x1d\x25\x00"
	rejectAll     = "\x30\x08\xa0\x06\x06\x04\x55\x1d\x25\x00"
)

func TestTrustSettings(t *testing.T) {
	root, other := testcert.NewCA(t, "root"), testcert.NewCA(t, "other")
	issuer, own := root.Intermediate("issuer"), other.Server()
	client, server := issuer.Client("client"), issuer.Server()
	verify := func(c *testcert.Cert, roots *x509.CertPool) ([][]*x509.Certificate, error) {
		return c.Verify(x509.VerifyOptions{Roots: roots, Intermediates: issuer.Pool(), KeyUsages: c.ExtKeyUsage})
	}
	for name, c := range map[string]struct {
		file             []byte
		clients, servers bool
	}{
		"no settings":             {trusted(root, ""), true, true},
		"an alias":                {trusted(root, aliasOnly), true, true},
		"all are trusted":         {trusted(root, trustAll), true, true},
		"clients are trusted":     {trusted(root, trustClients), true, false},
		"clients are rejected":    {trusted(root, rejectClients), false, true},
		"all are rejected":        {trusted(root, rejectAll), false, false},
		"a plain copy too":        {slices.Concat(root.PEM(), trusted(root, rejectAll)), false, false},
		"a rejected intermediate": {slices.Concat(root.PEM(), trusted(issuer, rejectAll)), false, false},
	} {
		path := testcert.File(t, "ca.pem", slices.Concat(other.PEM(), c.file))
		config, warnings, err := Load(Files{Cert: own.File(), Key: own.KeyFile(), ClientCA: path}, time.Now())
		if err != nil || (len(warnings) == 0) != c.clients {
			t.Fatalf("%s: %v, %v", name, warnings, err)
		}
		chains, err := verify(client, config.ClientCAs)
		if err == nil && config.VerifyConnection != nil {
			err = config.VerifyConnection(tls.ConnectionState{VerifiedChains: chains})
		}
		if (err == nil) != c.clients || err != nil && !strings.Contains(err.Error(), "the trust settings in") {
			t.Errorf("%s: the client: %v", name, err)
		}
		if _, err := verify(server, must(ServerAuthorities(path))); (err == nil) != c.servers {
			t.Errorf("%s: the server: %v", name, err)
		}
		if _, err := verify(server, must(ClusterAuthorities(path, true))); (err == nil) != (c.clients && c.servers) {
			t.Errorf("%s: a node: %v", name, err)
		}
	}
}

func TestACommandSkipsAuthoritiesThatItCannotRead(t *testing.T) {
	ca := testcert.NewCA(t, "root")
	odd := ca.Altered(ca.Cert, testcert.PublicKey, testcert.ExplicitCurveKey)
	pool, err := ServerAuthorities(testcert.File(t, "bundle.pem", slices.Concat(odd.PEM(), ca.PEM()[:100], ca.PEM())))
	if err != nil || !pool.Equal(ca.Pool()) {
		t.Error("the good certificate is missing:", err)
	}
}

func TestTheCauseOfAnUnusableFileIsNamed(t *testing.T) {
	ca := testcert.NewCA(t, "root")
	server := ca.Server()
	cert, key := server.File(), server.KeyFile()
	der := func(fields ...any) string { return testcert.File(t, "key.der", must(asn1.Marshal(fields))) }
	withKey := func(key any) string { return ca.Altered(server, testcert.PublicKey, key).File() }
	pbes2 := []any{asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 13}, []any{}}
	for want, files := range map[string]Files{
		"key.der is encrypted":                          {Cert: cert, Key: der(pbes2, []byte("secret"))},
		"key.der has an RSA-PSS key":                    {Cert: cert, Key: der(0, testcert.PSS, []byte("secret"))},
		"key.der has an EC key with explicit curve":     {Cert: cert, Key: der(0, testcert.ExplicitCurveKey[0], []byte("secret"))},
		"key.der has no key that can be read":           {Cert: cert, Key: der(7)},
		"the first certificate has an RSA-PSS key":      {Cert: withKey(testcert.PSSKey), Key: key},
		"read: it has an EC key with explicit curve":    {Cert: withKey(testcert.ExplicitCurveKey), Key: key},
		"of its certificates reject clientAuth":         {Cert: cert, Key: key, ClientCA: testcert.File(t, "ca", trusted(ca, rejectAll))},
		"certificate or its trust settings are damaged": {Cert: cert, Key: key, ClientCA: testcert.File(t, "ca", trusted(ca, rejectAll[:5]))},
	} {
		if _, _, err := Load(files, time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
