package tlsfiles

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/weirmq/weir/internal/testcert"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	server := testcert.NewCA(t, "root").Intermediate("issuer").Server()
	both := string(slices.Concat(server.PEM(), server.KeyPEM()))
	windows := strings.ReplaceAll(both, "\n", "\r\n")
	for name, text := range map[string]string{
		"BOM":       "\ufeff" + windows,
		"UTF-16":    must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)),
		"indented":  strings.ReplaceAll(both, "\n", " \n    "),
		"glued":     strings.ReplaceAll(strings.TrimSpace(both), "-\n-", "--"),
		"key first": "Bag Attributes\n" + string(slices.Concat(server.KeyPEM(), server.PEM())),
	} {
		config, warnings, err := Load(Files{Cert: testcert.File(t, "both.pem", []byte(text))}, time.Now())
		if err != nil || len(warnings) > 0 || len(config.Certificates[0].Certificate) != 2 {
			t.Errorf("%s: %v, %v", name, warnings, err)
		}
	}
	der := Files{Cert: testcert.File(t, "cert.der", server.Raw), Key: testcert.File(t, "key.der", must(x509.MarshalPKCS8PrivateKey(server.Key)))}
	if _, _, err := Load(der, time.Now()); err != nil {
		t.Error(err)
	}
}

func TestAWrongFileIsNamed(t *testing.T) {
	ca, stranger := testcert.NewCA(t, "root"), testcert.NewCA(t, "root")
	server := ca.Server()
	cert, key := server.File(), server.KeyFile()
	wrong := func(content []byte) string { return testcert.File(t, "wrong", content) }
	for want, files := range map[string]Files{
		"wrong: no such file":             {Cert: cert, Key: t.TempDir() + "/wrong"},
		"wrong is not PEM":                {Cert: wrong(nil), Key: key},
		"wrong: PEM block 2 is damaged":   {Cert: wrong(slices.Concat(server.PEM(), ca.PEM()[:100])), Key: key},
		"wrong has no certificate, but a": {Cert: wrong(server.KeyPEM()), Key: cert},
		"wrong has no private key, but a": {Cert: cert, Key: wrong(server.PEM())},
		"wrong has no private key; name":  {Cert: wrong(server.PEM())},
		"wrong does not go with":          {Cert: cert, Key: wrong(ca.KeyPEM())},
		"wrong is encrypted":              {Cert: cert, Key: wrong(bytes.ReplaceAll(server.KeyPEM(), []byte("PRIVATE"), []byte("ENCRYPTED PRIVATE")))},
		"wrong is PKCS #12":               {Cert: wrong([]byte("\x30\x05\x02\x01\x03\x30\x00"))},
		"wrong: certificate 1 cannot be":  {Cert: cert, Key: key, ClientCA: wrong([]byte("\x30\x00"))},
		"wrong has no revocation list":    {Cert: cert, Key: key, ClientCA: ca.File(), CRL: wrong(ca.PEM())},
		"wrong: no authority in":          {Cert: cert, Key: key, ClientCA: ca.File(), CRL: wrong(stranger.CRL())},
	} {
		if _, _, err := Load(files, time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

// firstVersionCRL returns a version 1 revocation list, as openssl ca writes it without a crlnumber file.
func firstVersionCRL(ca *testcert.CA, revoked *testcert.Cert) []byte {
	algorithm := pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}}
	body := must(asn1.Marshal(struct {
		Signature pkix.AlgorithmIdentifier
		Issuer    asn1.RawValue
		Updated   time.Time
		Revoked   []pkix.RevokedCertificate
	}{algorithm, asn1.RawValue{FullBytes: ca.RawSubject}, time.Now().UTC(), []pkix.RevokedCertificate{{SerialNumber: revoked.SerialNumber, RevocationTime: time.Now().UTC()}}}))
	digest := sha256.Sum256(body)
	signature := must(ecdsa.SignASN1(rand.Reader, ca.Key, digest[:]))
	return must(asn1.Marshal([]any{asn1.RawValue{FullBytes: body}, algorithm, asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}}))
}

func TestRevocation(t *testing.T) {
	root := testcert.NewCA(t, "root")
	issuer := root.Intermediate("issuer")
	good, lost, server := issuer.Client("good"), issuer.Client("lost"), root.Server()
	for name, c := range map[string]struct {
		crl      []byte
		admitted []*testcert.Cert
		warnings int
	}{
		"nobody":        {root.CRL(), []*testcert.Cert{good, lost}, 0},
		"a client":      {slices.Concat(root.CRL(), issuer.CRL(lost)), []*testcert.Cert{good}, 0},
		"its authority": {root.CRL(issuer.Cert), nil, 0},
		"version 1":     {firstVersionCRL(issuer, lost), []*testcert.Cert{good}, 0},
		"out of date":   {issuer.CRLUntil(time.Now().Add(-time.Minute), lost), []*testcert.Cert{good}, 1},
	} {
		authorities := testcert.File(t, "ca.pem", slices.Concat(root.PEM(), issuer.PEM()))
		config, warnings, err := Load(Files{server.File(), server.KeyFile(), authorities, testcert.File(t, "crl", c.crl)}, time.Now())
		if err != nil || len(warnings) != c.warnings {
			t.Fatalf("%s: %v, %v", name, warnings, err)
		}
		for _, client := range []*testcert.Cert{good, lost} {
			chains := must(client.Verify(x509.VerifyOptions{Roots: config.ClientCAs, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}))
			if err := config.VerifyConnection(tls.ConnectionState{VerifiedChains: chains}); (err == nil) != slices.Contains(c.admitted, client) {
				t.Errorf("%s: %s: %v", name, client.Subject, err)
			}
		}
	}
}

func TestAnExpiredCertificateIsAWarning(t *testing.T) {
	server := testcert.NewCA(t, "root").Server(testcert.Expired)
	if _, warnings, err := Load(Files{Cert: server.File(), Key: server.KeyFile()}, time.Now()); err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], "expired") {
		t.Errorf("%v, %v", warnings, err)
	}
}
