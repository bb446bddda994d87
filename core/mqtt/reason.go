package mqtt

import "fmt"

// Reason is an MQTT 5 reason code. Encoders translate it for older versions.
type Reason uint8

// The reason codes. In a SUBACK, 0 to 2 are the granted QoS.
const (
	Success                     Reason = 0x00
	DisconnectWithWill          Reason = 0x04
	NoMatchingSubscribers       Reason = 0x10
	NoSubscriptionExisted       Reason = 0x11
	ContinueAuthentication      Reason = 0x18
	ReAuthenticate              Reason = 0x19
	UnspecifiedError            Reason = 0x80
	MalformedPacket             Reason = 0x81
	ProtocolError               Reason = 0x82
	ImplementationSpecificError Reason = 0x83
	UnsupportedProtocolVersion  Reason = 0x84
	ClientIDNotValid            Reason = 0x85
	BadUserNameOrPassword       Reason = 0x86
	NotAuthorized               Reason = 0x87
	ServerUnavailable           Reason = 0x88
	ServerBusy                  Reason = 0x89
	Banned                      Reason = 0x8A
	ServerShuttingDown          Reason = 0x8B
	BadAuthenticationMethod     Reason = 0x8C
	KeepAliveTimeout            Reason = 0x8D
	SessionTakenOver            Reason = 0x8E
	TopicFilterInvalid          Reason = 0x8F
	TopicNameInvalid            Reason = 0x90
	PacketIDInUse               Reason = 0x91
	PacketIDNotFound            Reason = 0x92
	ReceiveMaximumExceeded      Reason = 0x93
	TopicAliasInvalid           Reason = 0x94
	PacketTooLarge              Reason = 0x95
	MessageRateTooHigh          Reason = 0x96
	QuotaExceeded               Reason = 0x97
	AdministrativeAction        Reason = 0x98
	PayloadFormatInvalid        Reason = 0x99
	RetainNotSupported          Reason = 0x9A
	QoSNotSupported             Reason = 0x9B
	UseAnotherServer            Reason = 0x9C
	ServerMoved                 Reason = 0x9D
	SharedNotSupported          Reason = 0x9E
	ConnectionRateExceeded      Reason = 0x9F
	MaximumConnectTime          Reason = 0xA0
	SubscriptionIDsNotSupported Reason = 0xA1
	WildcardsNotSupported       Reason = 0xA2
)

// places is a set of packet types. Bit 0, which no packet type uses, stands for a will.
type places uint16

const (
	inWill            places = 1
	inConnect         places = 1 << CONNECT
	inConnack         places = 1 << CONNACK
	inPublish         places = 1 << PUBLISH
	inPubackOrPubrec  places = 1<<PUBACK | 1<<PUBREC
	inPubrelOrPubcomp places = 1<<PUBREL | 1<<PUBCOMP
	inSubscribe       places = 1 << SUBSCRIBE
	inSuback          places = 1 << SUBACK
	inUnsubscribe     places = 1 << UNSUBSCRIBE
	inUnsuback        places = 1 << UNSUBACK
	inDisconnect      places = 1 << DISCONNECT
	inAuth            places = 1 << AUTH

	inConnackOrDisconnect = inConnack | inDisconnect
	inAnyRefusal          = inConnackOrDisconnect | inPubackOrPubrec | inSuback | inUnsuback
	inAnyWithReason       = inAnyRefusal | inPubrelOrPubcomp | inAuth
)

var reasons = [256]struct {
	name  string
	where places
}{
	Success:                     {"success", inAnyWithReason},
	1:                           {"granted QoS 1", inSuback},
	2:                           {"granted QoS 2", inSuback},
	DisconnectWithWill:          {"disconnect with will", inDisconnect},
	NoMatchingSubscribers:       {"no matching subscribers", inPubackOrPubrec},
	NoSubscriptionExisted:       {"no subscription existed", inUnsuback},
	ContinueAuthentication:      {"continue authentication", inAuth},
	ReAuthenticate:              {"re-authenticate", inAuth},
	UnspecifiedError:            {"unspecified error", inAnyRefusal},
	MalformedPacket:             {"malformed packet", inConnackOrDisconnect},
	ProtocolError:               {"protocol error", inConnackOrDisconnect},
	ImplementationSpecificError: {"implementation specific error", inAnyRefusal},
	UnsupportedProtocolVersion:  {"unsupported protocol version", inConnack},
	ClientIDNotValid:            {"client identifier not valid", inConnack},
	BadUserNameOrPassword:       {"bad user name or password", inConnack},
	NotAuthorized:               {"not authorized", inAnyRefusal},
	ServerUnavailable:           {"server unavailable", inConnack},
	ServerBusy:                  {"server busy", inConnackOrDisconnect},
	Banned:                      {"banned", inConnack},
	ServerShuttingDown:          {"server shutting down", inDisconnect},
	BadAuthenticationMethod:     {"bad authentication method", inConnackOrDisconnect},
	KeepAliveTimeout:            {"keep alive timeout", inDisconnect},
	SessionTakenOver:            {"session taken over", inDisconnect},
	TopicFilterInvalid:          {"topic filter invalid", inSuback | inUnsuback | inDisconnect},
	TopicNameInvalid:            {"topic name invalid", inConnackOrDisconnect | inPubackOrPubrec},
	PacketIDInUse:               {"packet identifier in use", inPubackOrPubrec | inSuback | inUnsuback},
	PacketIDNotFound:            {"packet identifier not found", inPubrelOrPubcomp},
	ReceiveMaximumExceeded:      {"receive maximum exceeded", inDisconnect},
	TopicAliasInvalid:           {"topic alias invalid", inDisconnect},
	PacketTooLarge:              {"packet too large", inConnackOrDisconnect},
	MessageRateTooHigh:          {"message rate too high", inDisconnect},
	QuotaExceeded:               {"quota exceeded", inConnackOrDisconnect | inPubackOrPubrec | inSuback},
	AdministrativeAction:        {"administrative action", inDisconnect},
	PayloadFormatInvalid:        {"payload format invalid", inConnackOrDisconnect | inPubackOrPubrec},
	RetainNotSupported:          {"retain not supported", inConnackOrDisconnect},
	QoSNotSupported:             {"QoS not supported", inConnackOrDisconnect},
	UseAnotherServer:            {"use another server", inConnackOrDisconnect},
	ServerMoved:                 {"server moved", inConnackOrDisconnect},
	SharedNotSupported:          {"shared subscriptions not supported", inSuback | inDisconnect},
	ConnectionRateExceeded:      {"connection rate exceeded", inConnackOrDisconnect},
	MaximumConnectTime:          {"maximum connect time", inDisconnect},
	SubscriptionIDsNotSupported: {"subscription identifiers not supported", inSuback | inDisconnect},
	WildcardsNotSupported:       {"wildcard subscriptions not supported", inSuback | inDisconnect},
}

// Failed reports whether r is an error.
func (r Reason) Failed() bool { return r >= UnspecifiedError }

// ValidIn reports whether a packet of type t may carry r.
func (r Reason) ValidIn(t Type) bool { return reasons[r].where&(1<<t) != 0 }

func (r Reason) String() string {
	if reasons[r].name == "" {
		return fmt.Sprintf("0x%02X", uint8(r))
	}
	return fmt.Sprintf("0x%02X %s", uint8(r), reasons[r].name)
}

// Error is a violation of the protocol. Any input that Detail repeats is quoted.
type Error struct {
	Reason Reason
	Detail string
}

func (e *Error) Error() string { return reasons[e.Reason].name + ": " + e.Detail }

func errorf(r Reason, format string, args ...any) error {
	return &Error{r, fmt.Sprintf(format, args...)}
}

func malformed(format string, args ...any) error { return errorf(MalformedPacket, format, args...) }
