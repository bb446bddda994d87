// Package controlchar finds the code points that MQTT allows a receiver to treat as malformed: the control characters and
// the Unicode noncharacters (section 1.5.4 of MQTT 5). This package calls them all control characters.
//
// libmosquitto closes its connection when it receives one of exactly these code points, in a topic or in a property
// that is text. So one such message disconnects every subscriber that is built on that library.
package controlchar

import (
	"encoding/binary"
	"fmt"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/mqtt"
)

func is(r rune) bool {
	return r < 0x20 || r >= 0x7F && (r <= 0x9F || r >= 0xFDD0 && r <= 0xFDEF || r&0xFFFE == 0xFFFE)
}

// Find returns the first control character in text, which must be UTF-8, and reports whether there is one.
func Find(text []byte) (rune, bool) {
	if printableASCII(text) {
		return 0, false
	}
	for _, r := range borrow.String(text) {
		if is(r) {
			return r, true
		}
	}
	return 0, false
}

// printableASCII reports whether all bytes are from 0x20 to 0x7E. It runs for every message, so it tests eight bytes at once.
func printableASCII(text []byte) bool {
	if len(text) < 8 {
		for _, c := range text {
			if c-0x20 > 0x7E-0x20 {
				return false
			}
		}
		return true
	}
	// Subtracting 0x20 sets the high bit of a byte below 0x20, and of 0xFF. Adding 1 sets that of 0x7F to 0xFE. Only those
	// bytes can carry into the next byte.
	const ones = 0x0101010101010101
	last := binary.LittleEndian.Uint64(text[len(text)-8:])
	found := (last - 0x20*ones) | (last + ones)
	for ; len(text) > 8; text = text[8:] {
		word := binary.LittleEndian.Uint64(text)
		found |= (word - 0x20*ones) | (word + ones)
	}
	return found&(0x80*ones) == 0
}

// printableProperties is a quick test for valid properties of a message. If it reports true, their text is all printable
// ASCII. It takes a fraction of the time of Properties.All, which decodes and checks each property.
func printableProperties(props []byte) bool {
	for len(props) > 0 {
		id, fields := mqtt.PropertyID(props[0]), 0
		props = props[1:]
		switch id {
		case mqtt.PayloadFormat:
			props = props[1:]
		case mqtt.UserProperty:
			fields = 2
		case mqtt.ContentType, mqtt.ResponseTopic, mqtt.CorrelationData:
			fields = 1
		default:
			return false
		}
		for range fields {
			end := 2 + int(binary.BigEndian.Uint16(props))
			if id != mqtt.CorrelationData && !printableASCII(props[2:end]) {
				return false
			}
			props = props[end:]
		}
	}
	return true
}

// Found describes a control character in a message.
type Found struct {
	Rune rune
	// Property is the property that has the character, or 0 if the topic has it.
	Property mqtt.PropertyID
}

// InMessage returns the first control character in the topic of a message or in its properties that are text, and reports
// whether there is one.
func InMessage(topic []byte, props mqtt.Properties) (Found, bool) {
	if printableASCII(topic) && (len(props) == 0 || printableProperties(props)) {
		return Found{}, false
	}
	if r, ok := Find(topic); ok {
		return Found{Rune: r}, true
	}
	for p := range props.All() {
		if p.ID == mqtt.CorrelationData {
			continue
		}
		r, ok := Find(p.Name)
		if !ok {
			r, ok = Find(p.Value)
		}
		if ok {
			return Found{r, p.ID}, true
		}
	}
	return Found{}, false
}

// String says which character has been found, and where.
func (f Found) String() string {
	switch f.Property {
	case 0:
		return Describe("the topic", f.Rune)
	case mqtt.ResponseTopic:
		return Describe("the Response Topic", f.Rune)
	case mqtt.ContentType:
		return Describe("the Content Type", f.Rune)
	default:
		return Describe("a User Property", f.Rune)
	}
}

// Reason returns the reason code with which to refuse the message.
func (f Found) Reason() mqtt.Reason {
	if f.Property == 0 || f.Property == mqtt.ResponseTopic {
		return mqtt.TopicNameInvalid
	}
	return mqtt.ImplementationSpecificError
}

// Describe says that a field of a packet has the control character r.
func Describe(field string, r rune) string {
	if r > 0x9F {
		return fmt.Sprintf("%s has the noncharacter %U", field, r)
	}
	return fmt.Sprintf("%s has the control character %U", field, r)
}
