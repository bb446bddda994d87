package hook

import "fmt"

// Verdict is a hook's answer. The zero value is the same as [Pass].
type Verdict struct {
	Decision Decision
	// Code is the MQTT 5 reason code of a denial. If it is 0, or is not valid in the packet that
	// reports the denial, the client gets 0x87 (not authorized).
	Code uint8
	// Reason explains a denial to an MQTT 5 client and in the log. Note appears only in the log.
	Reason, Note string
}

// Decision is the outcome in a [Verdict]. The values are those of the Wasm ABI and the gRPC protocol.
type Decision uint8

// The decisions. See [Pass], [Allow], [Deny], [Challenge] and [Drop].
const (
	Passed Decision = iota
	Allowed
	Denied
	Challenged
	Dropped
)

func (d Decision) String() string {
	if d > Dropped {
		return fmt.Sprintf("decision %d", uint8(d))
	}
	return [...]string{"pass", "allow", "deny", "challenge", "drop"}[d]
}

// Reason codes that denials often carry.
const (
	CodeUnspecified          = 0x80
	CodeBadCredentials       = 0x86 // authenticate only
	CodeNotAuthorized        = 0x87
	CodeBanned               = 0x8A // authenticate only
	CodeQuotaExceeded        = 0x97
	CodePayloadFormatInvalid = 0x99 // not for a subscription
)

// Pass leaves the decision to the other plugins.
func Pass() Verdict { return Verdict{} }

// Allow admits a client. From an authorize hook it grants the access, unless a later plugin denies
// it; see [Access.Granted]. From a transform it is the same as Pass.
func Allow() Verdict { return Verdict{Decision: Allowed} }

// Deny refuses a client, an access or a message. No later plugin is called.
func Deny(reason string) Verdict { return Verdict{Decision: Denied, Reason: reason} }

// Challenge sends [Login.Reply] to a client that named an Authentication Method. The client's
// answer goes to the same plugin.
func Challenge() Verdict { return Verdict{Decision: Challenged} }

// Drop is for a transform: the message is acknowledged, and nothing is forwarded.
func Drop() Verdict { return Verdict{Decision: Dropped} }

// WithCode returns the verdict with a reason code.
func (v Verdict) WithCode(code uint8) Verdict {
	v.Code = code
	return v
}

// WithNote returns the verdict with a text that appears only in the log.
func (v Verdict) WithNote(note string) Verdict {
	v.Note = note
	return v
}
