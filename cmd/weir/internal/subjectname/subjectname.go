// Package subjectname turns the subject of a client's certificate into a name.
package subjectname

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
)

var (
	commonName   = asn1.ObjectIdentifier{2, 5, 4, 3}
	serialNumber = asn1.ObjectIdentifier{2, 5, 4, 5}
)

// valuesOf returns the subject's values of one attribute, in the certificate's order.
func valuesOf(c *x509.Certificate, id asn1.ObjectIdentifier) (values []string) {
	for _, a := range c.Subject.Names {
		if text, ok := a.Value.(string); ok && a.Type.Equal(id) {
			values = append(values, text)
		}
	}
	return values
}

// FirstCommonName returns the first common name, as Mosquitto's use_identity_as_username does, or "" if there is none.
func FirstCommonName(c *x509.Certificate) string {
	if names := valuesOf(c, commonName); len(names) > 0 {
		return names[0]
	}
	return ""
}

// Conventional returns the subject as crypto/x509 prints it, with the attributes in a fixed order. That form keeps only
// the last common name and the last serial number, and so would give different clients one name. A subject that repeats
// either attribute is therefore returned in the form of RFC2253.
func Conventional(c *x509.Certificate) string {
	if len(valuesOf(c, commonName)) > 1 || len(valuesOf(c, serialNumber)) > 1 {
		return RFC2253(c)
	}
	return c.Subject.String()
}

// attributeSET is a relative distinguished name whose values are not decoded. encoding/asn1 needs the suffix SET.
type attributeSET []struct {
	Type  asn1.ObjectIdentifier
	Value asn1.RawValue
}

// RFC2253 returns the subject as `openssl x509 -nameopt RFC2253` prints it, which is the user name that Mosquitto's
// use_subject_as_username gives. It returns "" if the subject cannot be read.
func RFC2253(c *x509.Certificate) string {
	var sets []attributeSET
	if _, err := asn1.Unmarshal(c.RawSubject, &sets); err != nil {
		return ""
	}
	decoded := c.Subject.Names // the same attributes in the same order, with their values in UTF-8
	var parts []string
	for _, set := range sets {
		if len(set) > len(decoded) {
			return ""
		}
		var attributes []string
		for i, a := range set {
			last := len(a.Type) - 1
			name := attributeNames[a.Type[:last].String()][a.Type[last]]
			if text, ok := decoded[i].Value.(string); ok && name != "" {
				attributes = append(attributes, name+"="+escape(text))
			} else {
				attributes = append(attributes, fmt.Sprintf("%s=#%X", a.Type, a.Value.FullBytes))
			}
		}
		decoded = decoded[len(set):]
		if len(attributes) > 0 {
			slices.Reverse(attributes)
			parts = append(parts, strings.Join(attributes, "+"))
		}
	}
	slices.Reverse(parts)
	return strings.Join(parts, ",")
}

// escape escapes a value as RFC 2253, section 2.4, requires. Like OpenSSL, it also escapes every byte that is not
// printable ASCII, and does not escape a "#" that is the whole value.
func escape(value string) string {
	var out strings.Builder
	for i, b := range []byte(value) {
		first, last := i == 0, i == len(value)-1
		switch {
		case b < ' ' || b > '~':
			fmt.Fprintf(&out, `\%02X`, b)
		case strings.IndexByte(`,+"\<>;`, b) >= 0, b == ' ' && (first || last), b == '#' && first && !last:
			out.Write([]byte{'\\', b})
		default:
			out.WriteByte(b)
		}
	}
	return out.String()
}
