package subjectname

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"testing"

	"github.com/weirmq/weir/internal/testcert"
)

func certificateOf(t *testing.T, subject []byte) *x509.Certificate {
	return testcert.NewCA(t, "", func(c *x509.Certificate) { c.RawSubject = subject }).Certificate
}

// The subjects were made by OpenSSL 3.0, and the names printed by its x509 -nameopt RFC2253. The last subject has a
// BMPString, a T61String and an attribute that OpenSSL does not know.
func TestRFC2253IsAsOpenSSLPrintsIt(t *testing.T) {
	for _, c := range []struct{ want, subject string }{
		{
			`CN=pump,CN=Users,DC=example,DC=com`,
			"ME0xEzARBgoJkiaJk/IsZAEZFgNjb20xFzAVBgoJkiaJk/IsZAEZFgdleGFtcGxlMQ4wDAYDVQQDDAVVc2VyczENMAsGA1UEAwwEcHVt" +
				"cA==",
		},
		{
			`emailAddress=a@b.c,CN=pump,OU=y,OU=x,O=a\, b`,
			"MEwxDTALBgNVBAoMBGEsIGIxCjAIBgNVBAsMAXgxCjAIBgNVBAsMAXkxDTALBgNVBAMMBHB1bXAxFDASBgkqhkiG9w0BCQEWBWFAYi5j",
		},
		{
			`O=M\C3\BCller \E6\97\A5\E6\9C\AC,UID=7+OU=a+CN=b`,
			"MEAxJTAIBgNVBAMMAWIwCAYDVQQLDAFhMA8GCgmSJomT8ixkAQEMATcxFzAVBgNVBAoMDk3DvGxsZXIg5pel5pys",
		},
		{
			`ST=\ ,L=a=b\;\<\>\"\\\+,OU=\ a\ ,O=\#x,CN=#`,
			"MEcxCjAIBgNVBAMMASMxCzAJBgNVBAoMAiN4MQwwCgYDVQQLDAMgYSAxEjAQBgNVBAcMCWE9Yjs8PiJcKzEKMAgGA1UECAwBIA==",
		},
		{
			`unstructuredName=u,jurisdictionC=DE,organizationIdentifier=x,postalCode=1,title=t,SN=s,GN=g,serialNumber=1,street=s`,
			"MHsxCjAIBgNVBAkMAXMxCjAIBgNVBAUTATExCjAIBgNVBCoMAWcxCjAIBgNVBAQMAXMxCjAIBgNVBAwMAXQxCjAIBgNVBBEMATExCjAI" +
				"BgNVBGEMAXgxEzARBgsrBgEEAYI3PAIBAxMCREUxEDAOBgkqhkiG9w0BCQIMAXU=",
		},
		{
			`CN=a\09b\7F`,
			"MA8xDTALBgNVBAMMBGEJYn8=",
		},
		{
			`O=\E6\97\A5\E6\9C\AC,CN=M\C3\BCller,1.3.6.1.4.1.37244.2.1=#130446464631`,
			"MDYxFDASBgorBgEEAYKifAIBEwRGRkYxMQ8wDQYDVQQDFAZN/GxsZXIxDTALBgNVBAoeBGXlZyw=",
		},
	} {
		subject, err := base64.StdEncoding.DecodeString(c.subject)
		if err != nil {
			t.Fatal(err)
		}
		if got := RFC2253(certificateOf(t, subject)); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestOnlyASubjectThatWouldLoseAnAttributeIsRenamed(t *testing.T) {
	type attribute = pkix.AttributeTypeAndValue
	cn := func(value string) attribute { return attribute{Type: commonName, Value: value} }
	ou := func(value string) attribute { return attribute{Type: asn1.ObjectIdentifier{2, 5, 4, 11}, Value: value} }
	serial := func(value string) attribute { return attribute{Type: serialNumber, Value: value} }
	for _, c := range []struct {
		subject             []attribute
		conventional, first string
	}{
		{[]attribute{cn("Users"), cn("pump")}, "CN=pump,CN=Users", "Users"},
		{[]attribute{cn("Computers"), cn("pump")}, "CN=pump,CN=Computers", "Computers"},
		{[]attribute{serial("1"), serial("2")}, "serialNumber=2,serialNumber=1", ""},
		{[]attribute{cn("pümp"), ou("a"), ou("b"), serial("1")}, "SERIALNUMBER=1,CN=pümp,OU=a+OU=b", "pümp"},
	} {
		subject, err := asn1.Marshal(pkix.Name{ExtraNames: c.subject}.ToRDNSequence())
		if err != nil {
			t.Fatal(err)
		}
		cert := certificateOf(t, subject)
		if name, first := Conventional(cert), FirstCommonName(cert); name != c.conventional || first != c.first {
			t.Errorf("got %s and %s, want %s and %s", name, first, c.conventional, c.first)
		}
	}
}
