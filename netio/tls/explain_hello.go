package tls

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/weirmq/weir/internal/tlscompat"
	"github.com/weirmq/weir/netio"
)

const onlySHA1 = "accepts only SHA-1 signatures, which are insecure; enable SHA-256 in the client, " +
	"or have it offer only TLS_RSA cipher suites and set tls_ciphers=legacy"

// negotiation has both sides of a handshake in which the client and the server had nothing in common.
type negotiation struct {
	hello  *tls.ClientHelloInfo
	config *tls.Config
}

// negotiationFailures maps a part of an error's text to the method that explains that error.
var negotiationFailures = map[string]func(negotiation) string{
	"client offered only unsupported versions":      negotiation.explainVersions,
	"no cipher suite supported by both":             negotiation.explainSuites,
	"no key exchanges supported by both":            negotiation.explainCurves,
	"any of the certificate's signature algorithms": negotiation.explainSignatures,
	"unsupported application protocols":             negotiation.explainALPN,
}

// explainNegotiation compares the ClientHello in records with the server's configuration. It returns
// "" if err has another cause.
func explainNegotiation(err error, conn netio.Conn, records []byte, config *tls.Config) string {
	for part, explain := range negotiationFailures {
		if strings.Contains(err.Error(), part) {
			if n, ok := replayHello(conn, records, config); ok {
				return explain(n)
			}
		}
	}
	return ""
}

// replayHello parses a ClientHello, and finds the configuration that applies to it. crypto/tls shows
// a hello only to the callbacks of a Config. Adding a callback would need a copy of the caller's
// Config, and the copy would not follow changes of the session ticket keys. So the hello is given
// to a second session, which stops at its callback.
func replayHello(conn netio.Conn, records []byte, config *tls.Config) (n negotiation, ok bool) {
	capture := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		n = negotiation{hello, config}
		if config.GetConfigForClient != nil {
			if chosen, _ := config.GetConfigForClient(hello); chosen != nil {
				n.config = chosen
			}
		}
		return nil, net.ErrClosed
	}
	_ = tls.Server(&pipe{below: conn, records: records}, &tls.Config{GetConfigForClient: capture}).Handshake() // always fails
	return n, n.hello != nil
}

func (n negotiation) explainVersions() string {
	offered := n.hello.SupportedVersions
	if len(offered) == 0 {
		return "the client offers only unsupported versions (SSL 3 or older); make it use TLS 1.2 or later"
	}
	text := "the client offers only unsupported versions (" + listNames(offered, tls.VersionName) + ")"
	switch {
	case slices.Contains(offered, tls.VersionTLS13):
		return text
	case slices.Contains(offered, tls.VersionTLS12):
		return text + "; make it use TLS 1.3, or set tls_min_version=1.2"
	}
	return text + "; make it use TLS 1.2 or later"
}

func (n negotiation) explainALPN() string {
	return fmt.Sprintf("the client offers the application protocols (ALPN) %.100q, and the server only %.100q",
		strings.Join(n.hello.SupportedProtos, ", "), strings.Join(n.config.NextProtos, ", "))
}

var defaultCurves = []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521}

func (n negotiation) serverCurves() []tls.CurveID {
	if len(n.config.CurvePreferences) > 0 {
		return n.config.CurvePreferences
	}
	return defaultCurves
}

func (n negotiation) explainCurves() string {
	return fmt.Sprintf("the client offers no curve that the server supports; enable one of these in the client: %s; it offers: %s",
		listNames(n.serverCurves(), curveName), listNames(n.hello.SupportedCurves, curveName))
}

// serverKey returns the public key of the server's certificate, or nil if it cannot be found.
func (n negotiation) serverKey() crypto.PublicKey {
	var cert *tls.Certificate
	if n.config.GetCertificate != nil {
		cert, _ = n.config.GetCertificate(n.hello)
	}
	if cert == nil && len(n.config.Certificates) > 0 {
		cert = &n.config.Certificates[0]
	}
	if cert != nil {
		if signer, ok := cert.PrivateKey.(crypto.Signer); ok {
			return signer.Public()
		}
	}
	return nil
}

// needsOtherKey is the explanation for a client that cannot use the server's kind of key.
func needsOtherKey(serverHasRSA bool) string {
	if serverHasRSA {
		return "the client needs an EC key, and the server's key is RSA: give this listener a tls_cert with an EC key"
	}
	return "the client needs an RSA key, and the server's key is not RSA: give this listener a tls_cert with an RSA key"
}

func (n negotiation) explainSuites() string {
	offered := slices.DeleteFunc(slices.Clone(n.hello.CipherSuites), func(id uint16) bool { return id == renegotiationSCSV })
	offers := "; it offers: " + listNames(offered, suiteName)
	if slices.Contains(n.hello.SupportedVersions, tls.VersionTLS13) && n.config.MaxVersion != tls.VersionTLS12 {
		return "the client offers TLS 1.3, but none of its cipher suites with AES-GCM or ChaCha20; " +
			"enable TLS_AES_128_GCM_SHA256 in the client" + offers
	}
	_, hasRSA := n.serverKey().(*rsa.PublicKey)
	hasCurve := slices.ContainsFunc(n.serverCurves(), func(c tls.CurveID) bool { return slices.Contains(n.hello.SupportedCurves, c) })
	// found records, for each offered suite that crypto/tls implements, what keeps the server from choosing it.
	type obstacles struct{ curve, key, legacy bool }
	found := map[obstacles]bool{}
	for _, id := range tlscompat.AllSuites() {
		if name := tls.CipherSuiteName(id); slices.Contains(offered, id) && strings.Contains(name, "_WITH_") { // not of TLS 1.3
			found[obstacles{
				curve:  strings.Contains(name, "ECDHE") && !hasCurve,
				key:    strings.Contains(name, "RSA") != hasRSA,
				legacy: slices.Contains(tlscompat.LegacySuites, id) && !slices.Contains(n.config.CipherSuites, id),
			}] = true
		}
	}
	switch {
	case found[obstacles{legacy: true}]:
		return "the client can use only old cipher suites; to admit it, set tls_ciphers=legacy" + offers
	case found[obstacles{key: true}]:
		return needsOtherKey(hasRSA) + offers
	case found[obstacles{key: true, legacy: true}]:
		return needsOtherKey(hasRSA) + ", and set tls_ciphers=legacy for its old cipher suites" + offers
	case len(found) > 0 && !hasCurve:
		return n.explainCurves()
	}
	return "the client offers no cipher suite that the server supports; enable ECDHE with AES-GCM in the client" + offers
}

func (n negotiation) explainSignatures() string {
	var rsaOK, ecOK, sha1OK bool
	for _, scheme := range n.hello.SignatureSchemes {
		switch name := scheme.String(); {
		case strings.HasSuffix(name, "SHA1"):
			sha1OK = true
		case strings.HasPrefix(name, "ECDSA"):
			ecOK = true
		case strings.HasPrefix(name, "P"): // PKCS1 or PSS
			rsaOK = true
		}
	}
	accepts := "; it accepts the signature algorithms: " + listNames(n.hello.SignatureSchemes, tls.SignatureScheme.String)
	key := n.serverKey()
	_, hasRSA := key.(*rsa.PublicKey)
	ec, hasEC := key.(*ecdsa.PublicKey)
	switch {
	case hasRSA && rsaOK:
		return "the client accepts no signature that the server's RSA key can make; TLS 1.3 needs RSA-PSS, " +
			"so enable that in the client or limit it to TLS 1.2" + accepts
	case hasEC && ecOK:
		return "the client accepts no signature from the server's key, whose curve is " + ec.Params().Name +
			": give this listener a tls_cert with a key on another curve" + accepts
	case rsaOK, hasRSA && ecOK:
		return needsOtherKey(hasRSA) + accepts
	case sha1OK && !ecOK:
		return "the client " + onlySHA1
	}
	return "the client accepts no signature that the server's key can make: give this listener a tls_cert with another kind of key" + accepts
}

// listNames names the first few items of a client's offer, which can have thousands.
func listNames[T any](items []T, name func(T) string) string {
	const most = 4
	if len(items) == 0 {
		return "none"
	}
	var names []string
	for _, item := range items[:min(len(items), most)] {
		names = append(names, name(item))
	}
	if len(items) > most {
		names = append(names, fmt.Sprint("and ", len(items)-most, " more"))
	}
	return strings.Join(names, ", ")
}

// renegotiationSCSV is in most lists of cipher suites, but is only a signal (RFC 5746).
const renegotiationSCSV = 0x00ff

// suiteFamilies has the ranges of the common cipher suites that crypto/tls neither implements nor names.
var suiteFamilies = map[string][][2]uint16{
	"PSK": {{0x008a, 0x0095}, {0x00a8, 0x00b9}, {0xc033, 0xc03b}, {0xc0a4, 0xc0ab}, {0xccab, 0xccae}},
	"CCM": {{0x1304, 0x1305}, {0xc09c, 0xc0a3}, {0xc0ac, 0xc0af}},
	"DHE": {{0x0032, 0x0033}, {0x0038, 0x0039}, {0x0067, 0x0067}, {0x006a, 0x006b}, {0x009e, 0x009f}, {0xccaa, 0xccaa}},

	"AES-256-CBC with SHA-2": {{0x003d, 0x003d}, {0xc024, 0xc024}, {0xc028, 0xc028}},
}

func suiteName(id uint16) string {
	for family, ranges := range suiteFamilies {
		if slices.ContainsFunc(ranges, func(r [2]uint16) bool { return r[0] <= id && id <= r[1] }) {
			return fmt.Sprintf("0x%04X (%s)", id, family)
		}
	}
	return tls.CipherSuiteName(id)
}

// curveNames has the curves that devices commonly offer, under OpenSSL's names.
var curveNames = map[tls.CurveID]string{
	19: "P-192", 21: "P-224", 22: "secp256k1", tls.CurveP256: "P-256", tls.CurveP384: "P-384", tls.CurveP521: "P-521",
	26: "brainpoolP256r1", 27: "brainpoolP384r1", 28: "brainpoolP512r1", 30: "X448", 256: "ffdhe2048", 257: "ffdhe3072",
}

func curveName(id tls.CurveID) string {
	if name := curveNames[id]; name != "" {
		return name
	}
	return id.String()
}
