package load

import (
	"encoding/binary"
	"time"

	"github.com/weirmq/weir/bench/internal/scenario"
)

// stamp is written at the start of every payload that is large enough. It takes 16 bytes, the
// payload size of the Open MQTT Benchmark Suite. To fit, the sequence number and the time wrap
// around, and are unwrapped relative to their current values.
type stamp struct {
	tag       uint32 // distinguishes this run's messages from any others
	sequence  uint32
	publisher uint32 // 24 bits
	due       uint64 // 40 bits of microseconds, which wrap after 12 days
}

const stampSize, dueBits = scenario.StampSize, 40

func (s stamp) put(payload []byte) {
	binary.LittleEndian.PutUint64(payload, uint64(s.tag)|uint64(s.sequence)<<32)
	binary.LittleEndian.PutUint64(payload[8:], uint64(s.publisher)<<dueBits|s.due&(1<<dueBits-1))
}

func readStamp(payload []byte) stamp {
	first, second := binary.LittleEndian.Uint64(payload), binary.LittleEndian.Uint64(payload[8:])
	return stamp{uint32(first), uint32(first >> 32), uint32(second >> dueBits), second & (1<<dueBits - 1)}
}

// unwrapSequence returns the full sequence number that has these low bits and is closest to near.
func unwrapSequence(sequence uint32, near int64) int64 {
	return near + int64(int32(sequence-uint32(near)))
}

// unwrapDue returns the full time that has these low bits and is closest to now.
func unwrapDue(due uint64, now time.Duration) time.Duration {
	const unused = 64 - dueBits
	micros := now.Microseconds()
	return time.Duration(micros+(int64(due)-micros)<<unused>>unused) * time.Microsecond
}
