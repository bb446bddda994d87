package mqtt

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestEveryPacketSurvivesARoundTrip(t *testing.T) {
	eachKind(func(v Version, kind Type) {
		t.Run(fmt.Sprint(kind, "/", v), rapid.MakeCheck(func(t *rapid.T) {
			sent := drawPacket(t, v, kind)
			packet := encode(v, sent)
			if h, err := ParseHeader(packet); err != nil || h.Type != kind || h.Size != len(packet) {
				t.Fatalf("%d bytes have the header %+v, %v", len(packet), h, err)
			}
			got, again, err := recode(v, packet)
			if err != nil || !bytes.Equal(again, packet) || !reflect.DeepEqual(plain(got), plain(sent)) {
				t.Fatalf("%.500s became %.500s, %v", show(sent), show(got), err)
			}
			if p, ok := sent.(*Publish); ok && (p.Size(v) != len(packet) || len(p.AppendHead(nil, v)) != len(packet)-len(p.Payload)) {
				t.Fatalf("Size is %d, not %d", p.Size(v), len(packet))
			}
		}))
	})
}

// plain replaces a packet's empty slices with nil, except for the credentials, where empty and nil
// differ in meaning.
func plain(packet any) any {
	if v := reflect.ValueOf(packet); v.Kind() == reflect.Pointer && !v.IsNil() {
		for field, value := range v.Elem().Fields() {
			if value.Kind() == reflect.Slice && value.Len() == 0 && field.Name != "Username" && field.Name != "Password" {
				value.SetZero()
			} else if value.Kind() == reflect.Pointer {
				plain(value.Interface())
			}
		}
	}
	return packet
}

func TestSizesAgreeAtEveryBoundOfTheLength(t *testing.T) {
	payload := make([]byte, 1<<21+8)
	for _, v := range versions {
		for _, bound := range []int{1 << 7, 1 << 14, 1 << 21} {
			for size := bound - 8; size < bound+2; size++ {
				p := Publish{Topic: []byte("t"), Payload: payload[:size], QoS: 1, ID: 1}
				head := p.AppendHead(nil, v)
				if h, err := ParseHeader(head); err != nil || h.Check(v) != nil || h.Size != p.Size(v) || h.Size != len(head)+size {
					t.Errorf("MQTT %v, %d bytes: the header is %+v, %v, and Size %d", v, size, h, err, p.Size(v))
				}
			}
		}
	}
}

func TestPropertiesStandOnlyWhereTheStandardHasThem(t *testing.T) {
	for id := range 256 {
		for kind := range AUTH + 1 {
			place := kind.String()
			if kind == 0 {
				place = "will"
			}
			if got := properties[id].where&(1<<kind) != 0; got != slices.Contains(allowedIn(place), PropertyID(id)) {
				t.Errorf("property %#x in %s: allowed is %v", id, place, got)
			}
		}
	}
}
