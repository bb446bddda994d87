package cluster

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/weirmq/weir/core/internal/store"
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
