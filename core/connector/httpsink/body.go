package httpsink

import (
	"bytes"
	"encoding/json"
	"time"
	"unicode/utf8"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector/internal/propjson"
	"github.com/weirmq/weir/core/mqtt"
)

// line is one message in the body of a request. It has exactly one of Payload and PayloadBase64.
type line struct {
	ID            uint64               `json:"id,string"`
	Time          time.Time            `json:"time"`
	Topic         string               `json:"topic"`
	ClientID      string               `json:"client_id"`
	QoS           mqtt.QoS             `json:"qos"`
	Retain        bool                 `json:"retain"`
	Payload       *string              `json:"payload,omitempty"`
	PayloadBase64 []byte               `json:"payload_base64,omitempty"`
	Properties    *propjson.Properties `json:"properties,omitempty"`
}

// encodeBody returns a new buffer each time, since net/http may still read a body after the response has come.
func encodeBody(batch []core.Delivery) ([]byte, error) {
	const usualOverhead = 160
	size := 0
	for i := range batch {
		size += usualOverhead + len(batch[i].Topic) + len(batch[i].Payload)
	}
	body := bytes.NewBuffer(make([]byte, 0, size))
	encoder := json.NewEncoder(body)
	encoder.SetEscapeHTML(false)
	for i := range batch {
		d := &batch[i]
		l := line{
			ID: d.ID, Time: d.Time.UTC(), Topic: d.Topic, ClientID: d.ClientID, QoS: d.QoS, Retain: d.Retain,
			Properties: propjson.From(d.Properties),
		}
		if utf8.Valid(d.Payload) {
			l.Payload = new(string(d.Payload))
		} else {
			l.PayloadBase64 = d.Payload
		}
		if err := encoder.Encode(&l); err != nil {
			return nil, err
		}
	}
	return body.Bytes(), nil
}
