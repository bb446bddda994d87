package propjson

import (
	"encoding/json"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
)

func TestFrom(t *testing.T) {
	var none mqtt.Properties
	for want, props := range map[string]mqtt.Properties{
		`null`:                        none.AddInt(mqtt.PayloadFormat, 0).AddInt(mqtt.SubscriptionID, 4),
		`{"payload_format":1}`:        none.AddInt(mqtt.PayloadFormat, 1),
		`{"expiry":0}`:                none.AddInt(mqtt.MessageExpiry, 0),
		`{"content_type":"a/\"b\""}`:  none.AddString(mqtt.ContentType, `a/"b"`),
		`{"response_topic":"r"}`:      none.AddString(mqtt.ResponseTopic, "r"),
		`{"correlation_data":"AP8="}`: none.AddString(mqtt.CorrelationData, "\x00\xff"),

		`{"user_properties":[{"name":"k","value":"2"},{"name":"k","value":"1"}]}`: none.AddUser("k", "2").AddUser("k", "1"),
	} {
		if got, err := json.Marshal(From(props)); string(got) != want {
			t.Errorf("got %s, %v; want %s", got, err, want)
		}
	}
}
