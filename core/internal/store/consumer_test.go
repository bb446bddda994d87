package store

import (
	"bytes"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/mqtt"
)

// consumerRecords makes the session with queue 2 a consumer's, with two parked messages.
func consumerRecords() (Consumer, Subscribe, []*Parked) {
	c := Consumer{Queue: 2, ID: "i", ConsumerSettings: ConsumerSettings{"k", "t", 9, true}, State: "s"}
	var parked []*Parked
	for number := range uint64(2) {
		m := message("p", 1).WithProvenance(Provenance{3, 4, "c"})
		parked = append(parked, &Parked{Queue: 2, Number: number + 1, At: 5, Cause: "w", Message: m})
		c.Parked.Add(parked[number], +1)
	}
	return c, Subscribe{Queue: 2, Subscription: Subscription{Subscription: mqtt.Subscription{Filter: "f", QoS: 1}, QoS0: StoreAllQoS0}}, parked
}

// consumerRows returns smallRows with the rows of consumerRecords.
func consumerRows() rows {
	c, sub, parked := consumerRecords()
	all, added := smallRows(), rowsOf(Session{Queue: 2, ClientID: "b"}, c, sub, parked[0], parked[1])
	maps.DeleteFunc(added, func(key, _ string) bool { return key[0] != subscriberSpace && key[0] != parkedSpace })
	maps.Copy(all, added)
	return all
}

// restoredSessions is a Restorer that keeps the sessions.
type restoredSessions map[QueueID]StoredSession

func (r restoredSessions) RestoreSession(s *StoredSession) { r[s.Queue] = *s }
func (restoredSessions) RestoreGroup(Group, Position)      {}
func (restoredSessions) RestoreWill(Will)                  {}

// expectConsumer opens a folder, and checks that it has what consumerRecords has written.
func expectConsumer(t *testing.T, f folder) {
	t.Helper()
	s, err := Open(options(f.fs, f.dir))
	must(t, err)
	defer s.Close()
	sessions := restoredSessions{}
	must(t, s.Restore(sessions))
	parked, err := s.ReadParked(2, 1, 2, 10, 1<<20)
	must(t, err)
	c, sub, want := consumerRecords()
	if got := sessions[2]; !reflect.DeepEqual(got.Consumer, &c) || !slices.Equal(got.Subscriptions, []Subscription{sub.Subscription}) {
		t.Errorf("the session is %+v", got)
	}
	if !slices.EqualFunc(parked, want, func(a, b *Parked) bool { return a.Number == b.Number && bytes.Equal(a.append(nil), b.append(nil)) }) {
		t.Errorf("the parked messages are %+v", parked)
	}
}

func TestAConsumersRowsKeepTheirEncoding(t *testing.T) {
	all := consumerRows()
	for key, want := range map[string]string{
		"o\x00\x00\x00\x00\x00\x00\x00\x02\x02f":                            "\x01\x00\x00\x00\x02",
		"o\x00\x00\x00\x00\x00\x00\x00\x02\x05":                             "\x01i\x01k\x01t\x09\x01\x02\x86\x01\x02\x01s",
		"s\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x00\x00\x00\x00\x01": "\x05\x01w\x00\x02\x00\x01p\x00\x01x\x03\x04\x01c",
	} {
		if all[key] != want {
			t.Errorf("the row %q is now %q", key, all[key])
		}
	}
}

func TestAConsumerIsInABackupAndInASalvage(t *testing.T) {
	dir := t.TempDir()
	s, err := Open(options(nil, dir))
	must(t, err)
	s.Start()
	c, sub, parked := consumerRecords()
	s.commit(Session{Queue: s.NewQueue(), ClientID: "a"}, Session{Queue: s.NewQueue(), ClientID: "b"}, c, sub, parked[0], parked[1])
	archive := s.backUp(t)
	must(t, s.Close())

	restored, salvage := t.TempDir(), t.TempDir()
	_, err = RestoreBackup(bytes.NewReader(archive), restored)
	must(t, err)
	expectConsumer(t, folder{vfs.Default, restored})
	if found, err := Check(t.Context(), dir, salvage); err != nil || len(found.Problems) > 0 || found.Queued != 2 {
		t.Fatal(found, err)
	}
	expectConsumer(t, folder{vfs.Default, salvage})
}

func TestWrongRowsOfAConsumerAreReportedAndRepaired(t *testing.T) {
	valid := consumerRows()
	row, parked := string(rowKey(nil, 2, consumerRow)), string(parkedKey(nil, 2, 1))
	for _, c := range []struct {
		want       string
		key, value string // an empty value removes the key
		opens      bool
		queued     int64 // smallRows has 4 queued messages
	}{
		{"cannot be decoded", parked, valid[parked][:6], false, 5},
		{"cannot be decoded", row, valid[row][:4], false, 4},
		{"cannot be decoded", string(rowKey(nil, 2, subscriptionRow)) + "f", "\x01\x00\x00\x00\x03", false, 6}, // no policy has that number
		{`2 records for session "b" that cannot be its own`, row, "", false, 4},
		{`1 records for session "a" that cannot be its own`, string(parkedKey(nil, 1, 1)), valid[parked], false, 6},
		{"lost track of the parked messages", string(parkedKey(nil, 2, 3)), valid[parked], false, 7},
		{`counts 2 parked messages for session "b", and has 1`, parked, "", true, 5},
	} {
		all := maps.Clone(valid)
		all[c.key] = c.value
		if c.value == "" {
			delete(all, c.key)
		}
		f := all.stored(t)
		files := imageOf(t, f)
		if _, err := openRows(t, f); (err == nil) != c.opens {
			t.Errorf("%s: the start gives %v", c.want, err)
		}
		_, found := salvaged(t, files)
		if !slices.ContainsFunc(found.Problems, func(p Problem) bool { return strings.Contains(p.Text, c.want) }) || found.Queued != c.queued {
			t.Errorf("%s: %d messages are left, after %v", c.want, found.Queued, found.Problems)
		}
	}
}

func TestParkedMessagesGoWithTheirConsumer(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := start(t, fs)
	park := func(q QueueID, number uint64) Record {
		return &Parked{Queue: q, Number: number, Message: message("t", 1)}
	}
	records := []Record{Session{Queue: 1}, Consumer{Queue: 1, ID: "i"}}
	for number := range uint64(3 * cleanupBatch) {
		records = append(records, park(1, number+1))
	}
	s.commit(records...)
	c, _, parked := consumerRecords()
	s.commit(Session{Queue: 2, ClientID: "b"}, c, parked[0], parked[1])
	s.commit(park(1, 1<<20), DeleteQueue{Queue: 1}, park(1, 1<<21), &Requeue{Queue: 1, Message: message("t", 1)})
	start(t, fs.CrashClone(vfs.CrashCloneCfg{})).awaitKeys(t, map[string]int{"n": 1, "o": 2, "p": 1, "s": 2})
}

func TestOldestReceivedAtSkipsEntriesWithoutAMessage(t *testing.T) {
	s := start(t, vfs.NewMem())
	s.commit(Session{Queue: 1, ClientID: "a"}, Session{Queue: 2, ClientID: "b"})
	publish := func(at Time, to ...Target) Ref {
		p := &Publish{Message: message("t", 1).WithProvenance(Provenance{ID: 1, ReceivedAt: at}), Targets: to}
		s.commit(p)
		return p.Targets[0].Ref
	}
	expect := func(wants ...Time) { // by the Seq at which the search begins, from 0
		t.Helper()
		for first, want := range wants {
			if got, err := s.OldestReceivedAt(1, uint64(first), 4); got != want || err != nil {
				t.Errorf("from %d: got %d and %v, want %d", first, got, err, want)
			}
		}
	}
	released := publish(10, Target{Queue: 1})
	publish(20, Target{Queue: 1}, Target{Queue: 2})
	publish(30, Target{Queue: 1})
	adopted := Entry{Message: message("r", 1), Ref: Ref{Seq: 1, Slot: 1, Size: 66, PacketID: 40_000}}
	s.commit(&Progress{Queue: 1, Inflight: Inflight{Sent: 1, Oldest: 1, Count: 2}, Released: []Ref{released}, Adopted: []Entry{adopted}})
	expect(20, 20, 20, 30, 0)
	s.checkpoint(t)
	publish(40, Target{Queue: 1})
	expect(20, 20, 20, 30, 40, 0)
}
