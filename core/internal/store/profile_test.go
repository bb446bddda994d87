package store

import (
	"reflect"
	"testing"

	"github.com/weirmq/weir/sdk/go/hook"
)

func TestRowsWithoutAProfileAreRead(t *testing.T) {
	d := decoder{b: []byte("\x02id\x01u\x09\x00\x10")}
	if got, want := d.session(7), (Session{Queue: 7, ClientID: "id", Username: "u", Expiry: 9, Window: 16}); got != want || d.damaged {
		t.Errorf("got %+v, want %+v", got, want)
	}
	d = decoder{b: []byte("\x05\x00" + "\x00\x01\x00\x01t\x00\x03bye")}
	if w := d.will("id"); d.damaged || w.Delay != 5 || string(w.Message.Payload) != "bye" || w.Profile != nil || w.Original != nil {
		t.Errorf("got %+v", w)
	}
}

func TestAProfileRoundTrips(t *testing.T) {
	want := &hook.Client{
		ID: "id", Username: "u", Address: "a", Listener: "l", Certificate: "c", Version: 5,
		Attributes: hook.Pairs{{Name: "k", Value: "1"}, {Name: "k"}},
	}
	row := appendProfile(nil, want)
	if got := (&decoder{b: row}).profile("id", "u"); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	d := decoder{b: row[:len(row)-1]}
	d.profile("id", "u")
	if !d.damaged {
		t.Error("a short profile passed")
	}
}
