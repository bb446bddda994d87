package load

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/weirmq/weir/bench/internal/scenario"
	"github.com/weirmq/weir/core/mqtt"
)

func TestSequenceSetAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var l sequenceSet
		seen, highest := map[int64]bool{}, int64(-1)
		for _, n := range rapid.SliceOf(rapid.Int64Range(0, 20)).Draw(t, "numbers") {
			want, floor := inOrder, int64(0)
			if seen[n] {
				want = repeated
			} else if n < highest {
				want = late
			}
			for seen[n], highest = true, max(highest, n); seen[floor]; {
				floor++
			}
			if got := l.take(n); got != want || l.seen != int64(len(seen)) || l.floor() != floor {
				t.Fatalf("%d: got %v, want %v: %+v", n, got, want, l)
			}
		}
	})
}

func TestStampsSurviveWrapping(t *testing.T) {
	for _, off := range []int64{-3, 0, 3} {
		sequence, due := 5<<32+off, time.Duration(2<<dueBits+off)*time.Microsecond
		var payload [stampSize]byte
		stamp{7, uint32(sequence), 1<<24 - 1, uint64(due.Microseconds())}.put(payload[:])
		s := readStamp(payload[:])
		if s.tag != 7 || s.publisher != 1<<24-1 || unwrapSequence(s.sequence, sequence-5) != sequence || unwrapDue(s.due, due+time.Second) != due {
			t.Errorf("%d: %+v", off, s)
		}
	}
}

// recordingConn is a connection that records what is written to it.
type recordingConn struct{ written []byte }

func (w *recordingConn) Write(data []byte) { w.written = append(w.written, data...) }
func (*recordingConn) Blocked() bool       { return false }
func (*recordingConn) Close()              {}

// pair is a publisher and a subscriber without a broker. The output of each is valid input for the other.
type pair struct {
	*worker
	pub, sub       *client
	messages, acks recordingConn
}

func newPair(spec string) *pair {
	s, err := scenario.Parse(spec, "")
	if err != nil {
		panic(err)
	}
	w := newRun(Config{Scenario: *s, Threads: 1}).workers[0]
	p := &pair{worker: w, pub: w.clients[0], sub: w.clients[1]}
	p.pub.conn, p.pub.state, p.sub.conn, p.sub.state = &p.messages, online, &p.acks, online
	w.beginLoad(0, 0)
	return p
}

// exchange passes a window of messages to the subscriber, and their acknowledgements back, in reads
// of the given size.
func (p *pair) exchange(read int) {
	p.sendQueued()
	for chunk := range slices.Chunk(p.messages.written, read) {
		p.sub.OnData(chunk)
	}
	for chunk := range slices.Chunk(p.acks.written, read) {
		p.pub.OnData(chunk)
	}
	p.messages.written, p.acks.written = p.messages.written[:0], p.acks.written[:0]
}

func TestPacketsMaySpanReads(t *testing.T) {
	for _, payload := range []string{"0", "16", "200", "20000"} {
		for _, read := range []int{1, 2, 3, 50, 9000} {
			p := newPair("custom,qos=1,protocol=5,window=4,payload=" + payload)
			p.exchange(read)
			p.exchange(read)
			if want := (Counts{Sent: 8, Acknowledged: 8, Delivered: 8}); p.counts != want {
				t.Errorf("%s bytes in reads of %d: %+v", payload, read, p.counts)
			}
		}
	}
}

func TestMessagesAllocateNothingAndIDsWrap(t *testing.T) {
	p := newPair("pairs0,clients=1,qos=1")
	if n := testing.AllocsPerRun(200, func() { p.exchange(1000) }); n != 0 || p.counts.Acknowledged != 201*512 {
		t.Errorf("%v allocations; %+v", n, p.counts)
	}
}

func TestGarbageEndsOnlyTheConnection(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := newPair("custom,payload=1,protocol=" + rapid.SampledFrom([]string{"3.1.1", "5"}).Draw(t, "protocol"))
		body := rapid.SliceOfN(rapid.ByteRange(0, 4), 0, 9).Draw(t, "body")
		first := byte(rapid.SampledFrom([]mqtt.Type{mqtt.PUBLISH, mqtt.PUBACK, mqtt.SUBACK, mqtt.DISCONNECT}).Draw(t, "type")) << 4
		packet := append([]byte{first | rapid.ByteRange(0, 15).Draw(t, "flags"), byte(len(body))}, body...)
		p.sub.OnData(packet)
		p.pub.OnData(packet)
	})
}

func BenchmarkWindow(b *testing.B) {
	p := newPair("pairs0,clients=1")
	for b.Loop() {
		p.exchange(1 << 20)
	}
	b.ReportMetric(float64(b.Elapsed())/float64(p.counts.Delivered), "ns/delivery")
}
