// Package propjson gives the JSON form of a message's MQTT 5 properties, which is the same in every sink.
package propjson

import (
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// Properties is for encoding/json. Its fields have the same names as in the admin API and in "weir sub --json".
type Properties struct {
	PayloadFormat   uint32 `json:"payload_format,omitempty"`
	ContentType     string `json:"content_type,omitempty"`
	ResponseTopic   string `json:"response_topic,omitempty"`
	CorrelationData []byte `json:"correlation_data,omitempty"`
	// Expiry is the number of seconds that are left. It is nil for a message that does not expire.
	Expiry *uint32 `json:"expiry,omitempty"`
	// UserProperties is a list, since a name may repeat and the order matters [MQTT-3.3.2-18].
	UserProperties []adminapi.UserProperty `json:"user_properties,omitempty"`
}

// From returns the JSON form of props, or nil if that would be an empty object. The result shares bytes with props.
func From(props mqtt.Properties) *Properties {
	if len(props) == 0 {
		return nil
	}
	var p Properties
	for prop := range props.All() {
		switch prop.ID {
		case mqtt.PayloadFormat:
			p.PayloadFormat = prop.Int
		case mqtt.ContentType:
			p.ContentType = string(prop.Value)
		case mqtt.ResponseTopic:
			p.ResponseTopic = string(prop.Value)
		case mqtt.CorrelationData:
			p.CorrelationData = prop.Value
		case mqtt.MessageExpiry:
			p.Expiry = new(prop.Int)
		case mqtt.UserProperty:
			p.UserProperties = append(p.UserProperties, adminapi.UserProperty{Name: string(prop.Name), Value: string(prop.Value)})
		}
	}
	if p.isEmpty() {
		return nil
	}
	return &p
}

func (p *Properties) isEmpty() bool {
	return p.PayloadFormat == 0 && p.ContentType == "" && p.ResponseTopic == "" && len(p.CorrelationData) == 0 &&
		p.Expiry == nil && p.UserProperties == nil
}
