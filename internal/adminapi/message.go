package adminapi

import (
	"encoding/base64"
	"time"
	"unicode/utf8"
)

// Payload is a message's payload, or the start of it.
type Payload struct {
	Payload string `json:"payload"`
	// Encoding is "base64", or is omitted for UTF-8 text.
	Encoding string `json:"encoding,omitempty"`
	// Size is the size of the whole payload, in bytes. Truncated is set if Payload holds only a part of it.
	Size      int  `json:"size"`
	Truncated bool `json:"truncated,omitempty"`
}

// Base64 is the Encoding of a payload that is not UTF-8.
const Base64 = "base64"

// NewPayload copies up to limit bytes of p.
func NewPayload(p []byte, limit int) Payload {
	part := p[:min(len(p), limit)]
	text := part
	for len(text) < len(p) && len(text) > 0 && len(part)-len(text) < utf8.UTFMax-1 && !utf8.RuneStart(p[len(text)]) {
		text = text[:len(text)-1] // the cut fell inside a character
	}
	if utf8.Valid(text) {
		return Payload{Payload: string(text), Size: len(p), Truncated: len(text) < len(p)}
	}
	return Payload{base64.StdEncoding.EncodeToString(part), Base64, len(p), len(part) < len(p)}
}

// Retained is a retained message.
type Retained struct {
	Topic string `json:"topic"`
	QoS   uint8  `json:"qos"`
	Payload
	ContentType string    `json:"content_type,omitempty"`
	ExpiresAt   time.Time `json:"expires_at,omitzero"`
	// ID and ReceivedAt are missing for a message that was stored by a release that did not record them.
	ID         string    `json:"id,omitempty"`
	ReceivedAt time.Time `json:"received_at,omitzero"`
	// Publisher is the publisher's client id, if a client has published the message.
	Publisher string `json:"publisher,omitempty"`
}

// RetainedQuery selects retained messages, in the byte order of their topics.
type RetainedQuery struct {
	// Filter is a topic or a topic filter.
	Filter string
	// From is the Next of the previous page.
	From  string
	Limit int
	// MaxPayload is how many bytes of each payload are wanted.
	MaxPayload int
}

// RetainedPage is one page of a RetainedQuery. A page may have a Next even if it is short or empty.
type RetainedPage struct {
	Messages []Retained `json:"messages"`
	Next     string     `json:"next,omitempty"`
}

// TreeQuery selects one level of the tree of retained topics.
type TreeQuery struct {
	// Prefix is empty for the top level, and otherwise the Prefix of a branch.
	Prefix string
	// From is the Next of the previous page.
	From  string
	Limit int
}

// TreePage is one page of a TreeQuery.
type TreePage struct {
	Entries []TreeEntry `json:"entries"`
	Next    string      `json:"next,omitempty"`
}

// TreeEntry is either a branch or a message. A topic that has both a message and topics below it
// appears as two entries.
type TreeEntry struct {
	// Level is the last level of the topic, and may be empty.
	Level string `json:"level"`
	// Prefix is set for a branch, and ends in "/".
	Prefix string `json:"prefix,omitempty"`
	// Message is set for a message, and has the first 256 bytes of its payload.
	Message *Retained `json:"message,omitempty"`
}

// Deleted says how many retained messages were deleted.
type Deleted struct {
	Deleted int `json:"deleted"`
}

// Publish is a message for the broker to publish.
type Publish struct {
	Topic   string `json:"topic"`
	Payload string `json:"payload"`
	// Encoding has the same meaning as Payload.Encoding.
	Encoding string `json:"encoding,omitempty"`
	QoS      uint8  `json:"qos"`
	Retain   bool   `json:"retain"`

	ContentType   string `json:"content_type,omitempty"`
	ResponseTopic string `json:"response_topic,omitempty"`
	// Expiry is in seconds. 0 means that the message does not expire.
	Expiry         uint32         `json:"expiry,omitempty"`
	UserProperties []UserProperty `json:"user_properties,omitempty"`
}

// UserProperty is an MQTT 5 User Property.
type UserProperty struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}
