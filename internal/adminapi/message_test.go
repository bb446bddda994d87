package adminapi

import "testing"

func TestNewPayload(t *testing.T) {
	for _, c := range []struct {
		payload string
		limit   int
		want    Payload
	}{
		{"", 4, Payload{}},
		{"21.5", 4, Payload{Payload: "21.5", Size: 4}},
		{"温度", 5, Payload{Payload: "温", Size: 6, Truncated: true}},
		{"温度", 0, Payload{Size: 6, Truncated: true}},
		{"\xff\x00", 4, Payload{Payload: "/wA=", Encoding: Base64, Size: 2}},
		{"\x80\x80\x80\x80\x80\x80\x80", 6, Payload{Payload: "gICAgICA", Encoding: Base64, Size: 7, Truncated: true}},
	} {
		if got := NewPayload([]byte(c.payload), c.limit); got != c.want {
			t.Errorf("%q cut to %d is %+v, want %+v", c.payload, c.limit, got, c.want)
		}
	}
}
