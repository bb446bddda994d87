package cluster

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"testing"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// storedLevel1Records is the encoding of level1Records in the log. Later releases must be able to read it.
const storedLevel1Records = "244800010001740001700163010a020bdfef86b0c8a9efb1af010cf0a4aa87bd8d9d8bdf01024701"

func level1Records() []store.Record {
	m := (&store.Message{Topic: []byte("t"), Payload: []byte("p"), QoS: 1}).Keep()
	profile := &hook.Client{Address: "a", Listener: "l", Certificate: "x", Version: 5, Attributes: hook.Pairs{{Name: "n", Value: "v"}}}
	return []store.Record{
		NewPublish(m, "c", true, 10, Denial{12, hashIdentity(&store.Session{Username: "u", Profile: profile})}, Denial{11, hashIdentity(new(store.Session))}),
		levelNotice{level: 1},
	}
}

func TestRecordsOfLevel1KeepTheirEncoding(t *testing.T) {
	stored, err := hex.DecodeString(storedLevel1Records)
	if err != nil {
		t.Error(err)
	}
	records, err := readRecords(stored)
	if want := encodeAll(level1Records()); err != nil || !bytes.Equal(stored, want) || !bytes.Equal(encodeAll(records), want) {
		t.Errorf("%v; the records are now %x", err, want)
	}
}

// storedLevel2Records is the encoding of level2Records in the log. Later releases must be able to read it.
const storedLevel2Records = "0f0b080169016b016109010a0b0c0173140c05060701770201010174020101017003040163040d050645100e0d0201010174020101017003040163" +
	"0a040e0001660100000f02"

func level2Records() []store.Record {
	m := (&store.Message{
		Topic: []byte("t"), Payload: []byte("p"), Properties: mqtt.Properties{1, 1}, ExpiresAt: 2, QoS: 1, Retain: true,
		Provenance: store.Provenance{ID: 3, ReceivedAt: 4, Publisher: "c"},
	}).Keep()
	parked := &store.Parked{Queue: 5, Number: 6, At: 7, Cause: "w", Message: m}
	return []store.Record{
		store.Consumer{
			Queue: 8, ID: "i", ConsumerSettings: store.ConsumerSettings{Kind: "k", Target: "a", MaxBacklog: 9, RefuseWhenFull: true},
			Parked: store.ParkedTotals{Count: 10, Bytes: 11, Last: 12}, State: "s",
		},
		parked,
		parked.Removal(),
		&store.Requeue{Queue: 13, Message: m},
		store.Subscribe{Queue: 14, Subscription: store.Subscription{Subscription: mqtt.Subscription{Filter: "f", QoS: 1}, ID: 15, QoS0: store.StoreAllQoS0}},
	}
}

func TestRecordsOfLevel2KeepTheirEncoding(t *testing.T) {
	stored, err := hex.DecodeString(storedLevel2Records)
	if err != nil {
		t.Error(err)
	}
	records, err := readRecords(stored)
	if want := encodeAll(level2Records()); err != nil || !bytes.Equal(stored, want) || !reflect.DeepEqual(records, level2Records()) {
		t.Errorf("%v; the records are now %x, and were read as %+v", err, want, records)
	}
}
