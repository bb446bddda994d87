package kafka

import (
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
)

// userPrefix begins the header of a user property, so that a publisher cannot forge a header such as client_id.
const userPrefix = "user."

// newRecord returns a record that shares bytes with d.
func newRecord(d *core.Delivery) *kgo.Record {
	r := &kgo.Record{Key: []byte(d.Topic), Value: d.Payload, Timestamp: d.Time}
	if r.Value == nil {
		r.Value = []byte{} // nil would be a tombstone
	}
	r.Headers = []kgo.RecordHeader{
		{Key: "id", Value: strconv.AppendUint(nil, d.ID, 10)},
		{Key: "time", Value: d.Time.UTC().AppendFormat(nil, time.RFC3339Nano)},
		{Key: "client_id", Value: []byte(d.ClientID)},
		{Key: "qos", Value: strconv.AppendUint(nil, uint64(d.QoS), 10)},
		{Key: "retain", Value: strconv.AppendBool(nil, d.Retain)},
	}
	for p := range d.Properties.All() {
		h := kgo.RecordHeader{Value: p.Value}
		switch p.ID {
		case mqtt.PayloadFormat:
			h.Key, h.Value = "payload_format", strconv.AppendUint(nil, uint64(p.Int), 10)
		case mqtt.MessageExpiry:
			h.Key, h.Value = "expiry", strconv.AppendUint(nil, uint64(p.Int), 10)
		case mqtt.ContentType:
			h.Key = "content_type"
		case mqtt.ResponseTopic:
			h.Key = "response_topic"
		case mqtt.CorrelationData:
			h.Key = "correlation_data"
		case mqtt.UserProperty:
			h.Key = userPrefix + string(p.Name)
		default:
			continue
		}
		r.Headers = append(r.Headers, h)
	}
	return r
}

// maxSize returns an upper bound of the size of a record in a record batch.
func maxSize(r *kgo.Record) int {
	// These allow for the lengths, the attributes, and the deltas of the timestamp and the offset.
	const recordOverhead, headerOverhead = 36, 10
	size := recordOverhead + len(r.Key) + len(r.Value)
	for _, h := range r.Headers {
		size += headerOverhead + len(h.Key) + len(h.Value)
	}
	return size
}
