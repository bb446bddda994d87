package mqtt

import (
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

func TestTheShortWayToDecodeAgreesWithTheFullOne(t *testing.T) {
	taken := 0
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.SampledFrom([]Version{V31, V311, V5}).Draw(t, "version")
		sent := Publish{Topic: []byte("a/b"), Payload: rapid.SliceOfN(rapid.Byte(), 0, 3).Draw(t, "payload"), ID: 1, QoS: QoS(rapid.IntRange(0, 2).Draw(t, "QoS"))}
		whole := sent.Append(nil, v)
		for at := range whole {
			for value := range 256 {
				packet := append([]byte(nil), whole...)
				packet[at] = byte(value)
				var short, full Publish
				if h, err := ParseHeader(packet); err == nil && h.Size > 0 && h.Size <= len(packet) && short.decodePlain(v, h, packet) {
					err = full.decode(v, h, packet)
					full.Properties = append(Properties(nil), full.Properties...)
					if err != nil || !reflect.DeepEqual(short, full) {
						t.Fatalf("% x: %+v, but %+v, %v", packet, short, full, err)
					}
					taken++
				}
			}
		}
	})
	if taken == 0 {
		t.Error("the short way was never taken")
	}
}
