package mqtttest

import (
	"fmt"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
)

// Packet is a packet from a broker. Text is the form in which tests write it:
//
//	CONNACK 0x00 present
//	PUBLISH a/b "hello" qos=1 id=7 dup retain expiry=10
//	PUBACK 7 0x87
//	AUTH 0x18 "data"
//
// Text omits a reason code of 0 in an acknowledgement, Reason Strings, and the properties of a CONNACK.
type Packet struct {
	Type       mqtt.Type
	Text       string
	ID         uint16
	Properties mqtt.Properties
	Publish    mqtt.Publish
}

// Decode decodes a packet that a broker may send. The result points into packet.
func Decode(v mqtt.Version, h mqtt.Header, packet []byte) (Packet, error) {
	p := Packet{Type: h.Type, Text: h.Type.String()}
	var err error
	switch h.Type {
	case mqtt.CONNACK:
		var connack mqtt.Connack
		err = connack.Decode(v, h, packet)
		p.Properties = connack.Properties
		p.Text += code(connack.Reason) + word(connack.SessionPresent, "present")
	case mqtt.PUBLISH:
		err = p.Publish.Decode(v, h, packet)
		p.ID, p.Properties = p.Publish.ID, p.Publish.Properties
		p.Text += describePublish(&p.Publish)
	case mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBREL, mqtt.PUBCOMP:
		var ack mqtt.Ack
		err = ack.Decode(v, h, packet)
		p.ID, p.Properties = ack.ID, ack.Properties
		p.Text += fmt.Sprintf(" %d", ack.ID)
		if ack.Reason != mqtt.Success {
			p.Text += code(ack.Reason)
		}
	case mqtt.SUBACK, mqtt.UNSUBACK:
		var ack mqtt.Suback
		err = ack.Decode(v, h, packet)
		p.ID, p.Properties = ack.ID, ack.Properties
		for _, reason := range ack.Reasons {
			p.Text += code(reason)
		}
	case mqtt.DISCONNECT:
		var disconnect mqtt.Disconnect
		err = disconnect.Decode(v, h, packet)
		p.Properties = disconnect.Properties
		p.Text += code(disconnect.Reason)
	case mqtt.AUTH:
		var auth mqtt.Auth
		err = auth.Decode(v, h, packet)
		data, _ := auth.Properties.Get(mqtt.AuthData)
		p.Properties = auth.Properties
		p.Text += fmt.Sprintf("%s %q", code(auth.Reason), data.Value)
	default:
		err = h.Check(v)
	}
	return p, err
}

func code(r mqtt.Reason) string { return fmt.Sprintf(" 0x%02X", uint8(r)) }

func word(show bool, s string) string {
	if show {
		return " " + s
	}
	return ""
}

var propertyNames = map[mqtt.PropertyID]string{
	mqtt.PayloadFormat: "format", mqtt.MessageExpiry: "expiry", mqtt.ContentType: "type", mqtt.ResponseTopic: "response",
	mqtt.CorrelationData: "correlation", mqtt.SubscriptionID: "sub", mqtt.TopicAlias: "alias", mqtt.UserProperty: "user:",
}

func describePublish(p *mqtt.Publish) string {
	var s strings.Builder
	s.WriteString(word(len(p.Topic) > 0, string(p.Topic)))
	if len(p.Payload) > 64 {
		fmt.Fprintf(&s, " (%d bytes)", len(p.Payload))
	} else {
		fmt.Fprintf(&s, " %q", p.Payload)
	}
	if p.QoS > 0 {
		fmt.Fprintf(&s, " qos=%d id=%d", p.QoS, p.ID)
	}
	s.WriteString(word(p.Dup, "dup") + word(p.Retain, "retain"))
	for prop := range p.Properties.All() {
		fmt.Fprintf(&s, " %s%s=%s", propertyNames[prop.ID], prop.Name, prop.Value)
		if prop.Value == nil {
			fmt.Fprint(&s, prop.Int)
		}
	}
	return s.String()
}

// Matches reports whether text equals pattern, in which * stands for any number.
func Matches(pattern, text string) bool {
	before, after, wild := strings.Cut(pattern, "*")
	if !wild {
		return text == pattern
	}
	rest, ok := strings.CutPrefix(text, before)
	trimmed := strings.TrimLeft(rest, "0123456789")
	return ok && trimmed != rest && Matches(after, trimmed)
}
