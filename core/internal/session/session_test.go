package session

import (
	"bytes"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// fixture is a session together with a fake Host and Journal. Each Append is a batch of its own.
type fixture struct {
	Session
	t       *testing.T
	link    Link
	records [][]store.Record
	loads   []*Load
}

func newFixture(t *testing.T, stored *store.StoredSession, window uint16, inflight ...store.Entry) *fixture {
	t.Helper()
	f := &fixture{t: t, link: Link{Version: mqtt.V5, Window: window, MaxPacket: mqtt.MaxPacketSize}}
	f.Restore(&Env{Tracing: new(atomic.Bool), Journal: f, Budget: NewBudget(1 << 30), MaxOutput: 1 << 20, MaxBacklog: 1 << 30}, f, stored)
	f.Attach(&f.link, inflight, 0)
	return f
}

func (f *fixture) Append(records ...store.Record) store.LSN {
	f.records = append(f.records, records)
	return store.LSN(len(f.records))
}

func (f *fixture) AppendDeferred(records ...store.Record) store.LSN { return f.Append(records...) }

func (f *fixture) Congested() bool { return false }
func (f *fixture) Flush()          {}
func (f *fixture) Load(l *Load)    { f.loads = append(f.loads, l) }

func (f *fixture) RequeueRecord(*store.Message, store.QueueID) store.Record { return nil }
func (f *fixture) AuthorizeReceive(*store.Message, bool) ReceiveVerdict     { return ReceiveAllowed }

func (f *fixture) Dropped(why Drop, _ *store.Message)                         { f.t.Errorf("dropped for reason %d", why) }
func (f *fixture) Traced(Step, *store.Message, store.DeliveryOptions, uint16) {}

// expect checks which packets may be written once the journal is durable up to the given LSN.
func (f *fixture) expect(durable store.LSN, want ...string) {
	f.t.Helper()
	bufs, _ := f.link.Ready(make([][]byte, 0, 64), durable)
	wire := bytes.Join(bufs, nil)
	f.link.Wrote(len(wire))
	var got []string
	for reader := mqtt.NewReader(bytes.NewReader(wire), len(wire)); ; {
		h, packet, err := reader.Next()
		if err != nil {
			break
		}
		p, _ := mqtttest.Decode(mqtt.V5, h, packet)
		got = append(got, p.Text)
	}
	if !slices.Equal(got, want) {
		f.t.Fatalf("got %q, want %q", got, want)
	}
}

func entry(seq uint64, qos mqtt.QoS) store.Entry {
	return store.Entry{
		Message:         (&store.Message{Topic: []byte("t")}).Keep(),
		DeliveryOptions: store.DeliveryOptions{QoS: qos}, Ref: store.Ref{Seq: seq, Size: 65},
	}
}

// storedSession returns a stored session whose queue ends at tail, and has been sent up to sent.
func storedSession(tail, sent uint64, expiresAt store.Time) *store.StoredSession {
	return &store.StoredSession{
		Session:  store.Session{Queue: 1, ExpiresAt: expiresAt, Window: 2},
		Position: store.Position{Tail: tail, Inflight: store.Inflight{Sent: sent}},
	}
}

func TestEachStepOfQoS2WaitsForItsRecord(t *testing.T) {
	f := newFixture(t, storedSession(0, 0, store.Never), 10)
	f.Enqueued(entry(1, 1), 0)
	f.Enqueued(entry(2, 2), 0)
	f.expect(0, `PUBLISH t "" qos=1 id=1`)
	f.expect(1, `PUBLISH t "" qos=2 id=2`)
	f.Acked(&mqtt.Ack{Type: mqtt.PUBREC, ID: 2}, 0)
	f.expect(1)
	f.expect(2, "PUBREL 2")
	if p, _ := f.records[1][0].(*store.Progress); len(p.Released) != 1 || !reflect.DeepEqual(p.Inflight, store.Inflight{Sent: 2, Oldest: 1, Count: 2}) || len(f.loads) > 0 {
		t.Errorf("%+v, %d loads", p, len(f.loads))
	}
}

func TestAfterACrashAWindowOfMessagesCountsAsResent(t *testing.T) {
	f := newFixture(t, storedSession(3, 0, 0), 10)
	f.loads[0].entries, f.loads[0].nextSeq = []store.Entry{entry(1, 1), entry(2, 1), entry(3, 1)}, 4
	f.Loaded(f.loads[0], 0)
	f.expect(0, `PUBLISH t "" qos=1 id=1 dup`, `PUBLISH t "" qos=1 id=2 dup`, `PUBLISH t "" qos=1 id=3`)
}

func TestAMessageWhoseIDIsTakenIsAdopted(t *testing.T) {
	held := entry(1, 2)
	held.Released = true
	f := newFixture(t, storedSession(derivedIDs, derivedIDs, store.Never), 10, held)
	f.Enqueued(entry(derivedIDs+1, 1), 0)
	f.Enqueued(entry(derivedIDs+2, 1), 0)
	f.expect(0, "PUBREL 1", `PUBLISH t "" qos=1 id=32769`, `PUBLISH t "" qos=1 id=2`)
	f.AppendChanges()
	if p, _ := f.records[0][0].(*store.Progress); len(p.Adopted) != 1 || len(p.Removed) != 1 || p.Adopted[0].PacketID != 32769 {
		t.Errorf("%+v", p)
	}
}

func TestOutputKeepsOrderAndHolds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var o Output
		var model []byte
		var holds []store.LSN // the LSN that each byte of model waits for
		var hold, durable store.LSN
		add := func(t *rapid.T, to func([]byte)) {
			p := bytes.Repeat([]byte{rapid.Byte().Draw(t, "byte")}, rapid.SampledFrom([]int{1, 4, 2047, 5000, 70_000}).Draw(t, "size"))
			to(p)
			model, holds = append(model, p...), append(holds, slices.Repeat([]store.LSN{hold}, len(p))...)
		}
		drain := func(limit int) {
			bufs, _ := o.Ready(make([][]byte, 0, 4), durable)
			got := bytes.Join(bufs, nil)
			if !bytes.HasPrefix(model, got) || len(got) > 0 && holds[len(got)-1] > durable ||
				len(got) == 0 && len(model) > 0 && durable == hold {
				t.Fatalf("%d of %d bytes are ready at LSN %d", len(got), len(model), durable)
			}
			n := min(limit, len(got))
			o.Advance(n)
			model, holds = model[n:], holds[n:]
		}
		t.Repeat(map[string]func(*rapid.T){
			"write":  func(t *rapid.T) { add(t, o.write) },
			"share":  func(t *rapid.T) { add(t, func(p []byte) { o.appendShared(&store.Message{Payload: p}) }) },
			"hold":   func(*rapid.T) { hold++; o.Hold(hold) },
			"commit": func(*rapid.T) { durable = min(durable+1, hold) },
			"drain":  func(t *rapid.T) { drain(rapid.IntRange(0, 100_000).Draw(t, "room")) },
		})
		for durable = hold; len(model) > 0; {
			drain(len(model))
		}
		if o.Len() != 0 || o.head != nil || o.tail != nil {
			t.Fatal("an empty output holds memory")
		}
	})
}

func TestHeadsBetweenSharedPayloadsWasteLittle(t *testing.T) {
	var o Output
	m := &store.Message{Payload: make([]byte, minSharedPayload)}
	for i := range 1000 {
		o.write(make([]byte, 1+i))
		o.appendShared(m)
	}
	held := 0
	for c := o.head; c != nil; c = c.next {
		held += cap(c.buf)
	}
	if held > 3*o.Len() {
		t.Errorf("%d bytes take %d", o.Len(), held)
	}
}
