package cluster

import (
	"bytes"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

func encodeAll(records []store.Record) (body store.Fields) {
	var scratch store.Fields
	for _, r := range records {
		body = appendRecord(body, &scratch, r)
	}
	return body
}

// everyRecord returns a record of each kind of feature level 0, with every field set.
func everyRecord() []store.Record {
	m := (&store.Message{Topic: []byte("t"), Payload: []byte("p"), Properties: mqtt.Properties{1, 1}, ExpiresAt: 2, QoS: 1, Retain: true}).Keep()
	sub := store.Subscription{Subscription: mqtt.Subscription{Filter: "f/#", QoS: 2, NoLocal: true, RetainAsPublished: true}, ID: 3}
	options, ref := store.DeliveryOptions{IDs: []uint32{4}, QoS: 1, Retain: true}, store.Ref{Seq: 5, Slot: 6, Body: 7, Size: 8, PacketID: 9, Released: true}
	profile := &hook.Client{ID: "c", Username: "u", Address: "a", Listener: "l", Version: 5, Attributes: hook.Pairs{{Name: "n", Value: "v"}}}
	return []store.Record{
		NewPublish(m, "c", true, 10),
		Claim{ClientID: "c"},
		Release{ClientID: "c"},
		interest{filter: "f", wanted: true},
		PartitionStatus{Filter: "$share/g/f", Online: 11, Persistent: 12, Stalled: true},
		NewForward(13, m, []uint32{14}),
		DeletePartition{Queue: 15},
		Barrier{},
		&store.Publish{Message: m.WithProvenance(store.Provenance{Publisher: "c"}), RetainSeq: 1, Targets: []store.Target{{Queue: 16, DeliveryOptions: options}}},
		&store.Progress{
			Queue: 17, Inflight: store.Inflight{Sent: 18, Oldest: 19, Count: 20, Groups: []store.QueueID{21}},
			Adopted: []store.Entry{{Message: m, DeliveryOptions: options, Ref: ref, Group: 22}}, Released: []store.Ref{ref}, Removed: []store.Ref{ref},
		},
		store.Session{Queue: 23, ClientID: "c", Username: "u", Expiry: 24, ExpiresAt: 25, Window: 26, Profile: profile, DisconnectedAt: 27, DisconnectCause: "w"},
		store.Subscribe{Queue: 28, Subscription: sub, Remove: true},
		store.ReceivedID{Queue: 29, PacketID: 30, Remove: true},
		&store.RetainedReplay{Queue: 31, Number: 32, Subscription: sub, RetainSeq: 33, From: "f", After: 34, Start: true, Remove: true},
		&store.ReturnToGroup{Session: 35, Group: 36},
		store.DeleteQueue{Queue: 37},
		store.Will{ClientID: "c"},
		store.Will{ClientID: "c", Message: m, Delay: 38, DueAt: 39, Username: "u", Profile: profile, Original: &hook.Access{Topic: "o", QoS: 1, Size: 40}},
	}
}

// storedRecords is the encoding of everyRecord in the log. Later releases must be able to read it.
const storedRecords = "0f40020101017402010101700163010a034101630342016304430166010f440a2473686172652f672f660b0c010e450d02010101740201010170010e02460f01" +
	"471401020101017402010101700101630110010101042e0211000012131401150001050607080901160201010174020101017001010104010506070809010105" +
	"06070809011803170163017518191a010161016c000501016e01761b01770b041c0103662f230201010304051d1e0111061f20010103662f2302010103016621" +
	"2203072324020925040801630024080163012627020101017402010101700175010161016c000501016e017601016f010028"

func TestRecordsKeepTheirEncoding(t *testing.T) {
	stored, err := hex.DecodeString(storedRecords)
	if err != nil {
		t.Error(err)
	}
	records, err := readRecords(stored)
	if want := encodeAll(everyRecord()); err != nil || !bytes.Equal(encodeAll(records), want) {
		t.Errorf("%v; the records are now %x", err, want)
	}
}

func TestMessagesKeepTheirProvenanceWhenTheyMoveBetweenQueues(t *testing.T) {
	want := store.Provenance{ID: 1, ReceivedAt: 2, Publisher: "c"}
	m := (&store.Message{Topic: []byte("t"), Provenance: want}).Keep()
	expiry := store.ExpiryBound{Tail: 3, ExpiresFrom: 4}
	records, err := readRecords(encodeAll([]store.Record{NewForward(1, m, nil), &store.Progress{Adopted: []store.Entry{{Message: m}}, Expiry: expiry}}))
	if err != nil {
		t.Fatal(err)
	}
	forward, _ := records[0].(Forward)
	progress, _ := records[1].(*store.Progress)
	if forward.Message.Provenance != want || progress.Adopted[0].Message.Provenance != want || progress.Expiry != expiry {
		t.Errorf("%+v, %+v", forward, progress)
	}
}

func FuzzRecords(f *testing.F) {
	for _, r := range slices.Concat(everyRecord(), level1Records(), level2Records()) {
		f.Add([]byte(encodeAll([]store.Record{r})))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = decodeEntry(body) // decoding an entry must not panic either
		records, err := readRecords(body)
		if err != nil {
			return
		}
		once := encodeAll(records)
		if records, err = readRecords(once); err != nil || !bytes.Equal(encodeAll(records), once) {
			t.Errorf("%x does not read back: %v", once, err)
		}
	})
}
