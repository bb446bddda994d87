package adminapi

import (
	"encoding/base64"
	"time"
	"unicode/utf8"
)

// Payload is a message's bytes, or the first of them.
type Payload struct {
	Payload string `json:"payload"`
	// Encoding is "base64", or left out for UTF-8 text.
	Encoding string `json:"encoding,omitempty"`
	// Size is that of the whole payload, in bytes. Truncated tells that Payload has fewer.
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
}

// RetainedQuery selects retained messages, in the byte order of their topics.
type RetainedQuery struct {
	// Filter is a topic or a topic filter.
	Filter string
	// From is the Next of the page before.
	From  string
	Limit int
	// MaxPayload is how many bytes of each payload are wanted.
	MaxPayload int
}

// RetainedPage is one page of a RetainedQuery. It may be short, or empty, and still have a Next.
type RetainedPage struct {
	Messages []Retained `json:"messages"`
	Next     string     `json:"next,omitempty"`
}

// TreeQuery selects one level of the tree of retained topics.
type TreeQuery struct {
	// Prefix is empty for the top, or else the Prefix of a branch.
	Prefix string
	// From is the Next of the page before.
	From  string
	Limit int
}

// TreePage is one page of a TreeQuery.
type TreePage struct {
	Entries []TreeEntry `json:"entries"`
	Next    string      `json:"next,omitempty"`
}

// TreeEntry is a branch or a message. A topic that has a message and more below it is one of each.
type TreeEntry struct {
	// Level is the last level of the topic, and may be empty.
	Level string `json:"level"`
	// Prefix, which ends in "/", is that of a branch.
	Prefix string `json:"prefix,omitempty"`
	// Message has the first 256 bytes of its payload.
	Message *Retained `json:"message,omitempty"`
}

// Deleted tells how many retained messages are gone.
type Deleted struct {
	Deleted int `json:"deleted"`
}

// Publish is a message for the broker to send.
type Publish struct {
	Topic   string `json:"topic"`
	Payload string `json:"payload"`
	// Encoding is as in Payload.
	Encoding string `json:"encoding,omitempty"`
	QoS      uint8  `json:"qos"`
	Retain   bool   `json:"retain"`

	ContentType   string `json:"content_type,omitempty"`
	ResponseTopic string `json:"response_topic,omitempty"`
	// Expiry is in seconds; 0 is none.
	Expiry         uint32         `json:"expiry,omitempty"`
	UserProperties []UserProperty `json:"user_properties,omitempty"`
}

// UserProperty is an MQTT 5 User Property.
type UserProperty struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}
