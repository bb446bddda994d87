package mqtt

import (
	"encoding/binary"
	"iter"
	"slices"
)

// PropertyID names an MQTT 5 property.
type PropertyID uint8

// The properties.
const (
	PayloadFormat            PropertyID = 0x01
	MessageExpiry            PropertyID = 0x02
	ContentType              PropertyID = 0x03
	ResponseTopic            PropertyID = 0x08
	CorrelationData          PropertyID = 0x09
	SubscriptionID           PropertyID = 0x0B
	SessionExpiry            PropertyID = 0x11
	AssignedClientID         PropertyID = 0x12
	ServerKeepAlive          PropertyID = 0x13
	AuthMethod               PropertyID = 0x15
	AuthData                 PropertyID = 0x16
	RequestProblemInfo       PropertyID = 0x17
	WillDelay                PropertyID = 0x18
	RequestResponseInfo      PropertyID = 0x19
	ResponseInfo             PropertyID = 0x1A
	ServerReference          PropertyID = 0x1C
	ReasonString             PropertyID = 0x1F
	ReceiveMaximum           PropertyID = 0x21
	TopicAliasMaximum        PropertyID = 0x22
	TopicAlias               PropertyID = 0x23
	MaximumQoS               PropertyID = 0x24
	RetainAvailable          PropertyID = 0x25
	UserProperty             PropertyID = 0x26
	MaximumPacketSize        PropertyID = 0x27
	WildcardsAvailable       PropertyID = 0x28
	SubscriptionIDsAvailable PropertyID = 0x29
	SharedAvailable          PropertyID = 0x2A
)

// form is how a property's value is encoded.
type form uint8

const (
	formFlag form = iota + 1 // a byte that is 0 or 1
	formUint16
	formUint32
	formVarint
	formText
	formBinary
	formPair
)

var properties = [256]struct {
	name  string
	form  form
	where places
}{
	PayloadFormat:            {"Payload Format Indicator", formFlag, inPublish | inWill},
	MessageExpiry:            {"Message Expiry Interval", formUint32, inPublish | inWill},
	ContentType:              {"Content Type", formText, inPublish | inWill},
	ResponseTopic:            {"Response Topic", formText, inPublish | inWill},
	CorrelationData:          {"Correlation Data", formBinary, inPublish | inWill},
	SubscriptionID:           {"Subscription Identifier", formVarint, inPublish | inSubscribe},
	SessionExpiry:            {"Session Expiry Interval", formUint32, inConnect | inConnackOrDisconnect},
	AssignedClientID:         {"Assigned Client Identifier", formText, inConnack},
	ServerKeepAlive:          {"Server Keep Alive", formUint16, inConnack},
	AuthMethod:               {"Authentication Method", formText, inConnect | inConnack | inAuth},
	AuthData:                 {"Authentication Data", formBinary, inConnect | inConnack | inAuth},
	RequestProblemInfo:       {"Request Problem Information", formFlag, inConnect},
	WillDelay:                {"Will Delay Interval", formUint32, inWill},
	RequestResponseInfo:      {"Request Response Information", formFlag, inConnect},
	ResponseInfo:             {"Response Information", formText, inConnack},
	ServerReference:          {"Server Reference", formText, inConnackOrDisconnect},
	ReasonString:             {"Reason String", formText, inAnyWithReason},
	ReceiveMaximum:           {"Receive Maximum", formUint16, inConnect | inConnack},
	TopicAliasMaximum:        {"Topic Alias Maximum", formUint16, inConnect | inConnack},
	TopicAlias:               {"Topic Alias", formUint16, inPublish},
	MaximumQoS:               {"Maximum QoS", formFlag, inConnack},
	RetainAvailable:          {"Retain Available", formFlag, inConnack},
	UserProperty:             {"User Property", formPair, inAnyWithReason | inWill | inConnect | inPublish | inSubscribe | inUnsubscribe},
	MaximumPacketSize:        {"Maximum Packet Size", formUint32, inConnect | inConnack},
	WildcardsAvailable:       {"Wildcard Subscription Available", formFlag, inConnack},
	SubscriptionIDsAvailable: {"Subscription Identifier Available", formFlag, inConnack},
	SharedAvailable:          {"Shared Subscription Available", formFlag, inConnack},
}

// Properties is a list of MQTT 5 properties in their wire format, without the length that precedes
// them. Forwarding them is therefore a plain copy. The encoders ignore Properties for older versions.
type Properties []byte

// Property is one entry of [Properties].
type Property struct {
	ID PropertyID
	// Int is the value of an integer property. Value is the value of any other property.
	Int   uint32
	Value []byte
	// Name is the name of a user property.
	Name []byte
}

// All returns the properties in order.
func (p Properties) All() iter.Seq[Property] {
	return func(yield func(Property) bool) {
		for r := (reader{b: p}); len(r.b) > 0; {
			if prop := r.property(); r.err != nil || !yield(prop) {
				return
			}
		}
	}
}

// Get returns the first property with the given id.
func (p Properties) Get(id PropertyID) (Property, bool) {
	for prop := range p.All() {
		if prop.ID == id {
			return prop, true
		}
	}
	return Property{}, false
}

// Int returns the value of an integer property, or the argument absent if p lacks the property.
func (p Properties) Int(id PropertyID, absent uint32) uint32 {
	if prop, ok := p.Get(id); ok {
		return prop.Int
	}
	return absent
}

// AddInt appends an integer property.
func (p Properties) AddInt(id PropertyID, v uint32) Properties {
	p = append(p, byte(id))
	switch properties[id].form {
	case formFlag:
		return append(p, byte(v))
	case formUint16:
		return appendUint16(p, uint16(v))
	case formVarint:
		return appendVarint(p, int(v))
	default:
		return binary.BigEndian.AppendUint32(p, v)
	}
}

// AddString appends a string or binary property.
func (p Properties) AddString(id PropertyID, v string) Properties {
	return appendField(append(p, byte(id)), v)
}

// AddUser appends a user property.
func (p Properties) AddUser(name, value string) Properties {
	return appendField(p.AddString(UserProperty, name), value)
}

// AddExcept appends the properties of src, except for those with the given ids.
func (p Properties) AddExcept(src Properties, ids ...PropertyID) Properties {
	for r := (reader{b: src}); len(r.b) > 0; {
		rest := r.b
		if prop := r.property(); !slices.Contains(ids, prop.ID) {
			p = append(p, rest[:len(rest)-len(r.b)]...)
		}
	}
	return p
}

func (p Properties) appendTo(dst []byte, v Version) []byte {
	if v != V5 {
		return dst
	}
	return append(appendVarint(dst, len(p)), p...)
}

func (r *reader) property() Property {
	p := Property{ID: PropertyID(r.byte("properties"))}
	name := properties[p.ID].name
	switch properties[p.ID].form {
	case formFlag:
		p.Int = r.uint(1, name)
	case formUint16:
		p.Int = r.uint(2, name)
	case formUint32:
		p.Int = r.uint(4, name)
	case formVarint:
		p.Int = r.varint(name)
	case formText, formBinary:
		p.Value = r.binary(name)
	case formPair:
		p.Name, p.Value = r.binary(name), r.binary(name)
	default:
		r.fail(MalformedPacket, "there is no property 0x%02X", uint8(p.ID))
	}
	return p
}

// properties reads and checks the properties of a packet or a will.
func (r *reader) properties(v Version, place places) Properties {
	if v != V5 {
		return nil
	}
	props := r.take(int(r.varint("property length")), "properties")
	list := reader{b: props, err: r.err}
	var seen uint64
	for len(list.b) > 0 {
		p := list.property()
		list.checkProperty(p, place, seen&(1<<p.ID) != 0)
		seen |= 1 << p.ID
	}
	if seen&(1<<AuthData) != 0 && seen&(1<<AuthMethod) == 0 {
		list.fail(ProtocolError, "Authentication Data stands without an Authentication Method")
	}
	if list.err != nil {
		*r = list
	}
	return props
}

func (r *reader) checkProperty(p Property, place places, repeated bool) {
	spec := &properties[p.ID]
	switch {
	case spec.where&place == 0:
		r.fail(MalformedPacket, "%s is not allowed in this packet", spec.name)
	case repeated && p.ID != UserProperty && (p.ID != SubscriptionID || place != inPublish):
		r.fail(ProtocolError, "%s stands twice", spec.name)
	case spec.form != formBinary && (!validText(p.Value) || !validText(p.Name)):
		r.fail(MalformedPacket, "%s is not UTF-8, or holds U+0000", spec.name)
	case spec.form == formFlag && p.Int > 1:
		r.fail(ProtocolError, "%s is %d, not 0 or 1", spec.name, p.Int)
	case p.Int == 0 && (p.ID == ReceiveMaximum || p.ID == MaximumPacketSize || p.ID == SubscriptionID):
		r.fail(ProtocolError, "%s is 0", spec.name)
	case p.Int == 0 && p.ID == TopicAlias: // [MQTT-3.3.2-8]
		r.fail(TopicAliasInvalid, "%s is 0", spec.name)
	case p.ID == ResponseTopic && CheckTopic(string(p.Value)) != nil: // [MQTT-3.3.2-14]
		r.fail(ProtocolError, "%s is empty or holds a wildcard", spec.name)
	}
}
