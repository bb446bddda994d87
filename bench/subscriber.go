package bench

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// stream is one publisher's messages as one subscriber sees them.
type stream struct {
	next atomic.Int64 // one past the highest sequence number seen
	// gaps holds the ranges that were skipped, to tell a late message from a repeated one.
	gaps [][2]int64
}

// maxGaps bounds gaps. Beyond it a late message counts as lost and doubled, which spoils the
// run just the same.
const maxGaps = 1024

type verdict uint8

const (
	inOrder verdict = iota
	late
	repeated
)

func (s *stream) take(seq int64) verdict {
	if next := s.next.Load(); seq >= next {
		if seq > next && len(s.gaps) < maxGaps {
			s.gaps = append(s.gaps, [2]int64{next, seq})
		}
		s.next.Store(seq + 1)
		return inOrder
	}
	for i, gap := range s.gaps {
		if gap[0] <= seq && seq < gap[1] {
			if s.gaps[i][1] = seq; seq+1 < gap[1] && len(s.gaps) < maxGaps {
				s.gaps = append(s.gaps, [2]int64{seq + 1, gap[1]})
			}
			return late
		}
	}
	return repeated
}

type subscriber struct {
	*client
	run     *run
	first   int // the number of the publisher of streams[0]
	streams []stream
}

// receive counts messages until the connection ends. It acknowledges, reports and takes one
// sample of the latency for each read, or for each message at a steady rate.
func (s *subscriber) receive() error {
	r := s.run
	var acks []byte
	var p mqtt.Publish
	var from *publisher
	for fresh := int64(0); ; {
		h, packet, err := s.reader.Next()
		if err != nil {
			return err
		}
		if h.Type == mqtt.PUBLISH {
			if err := p.Decode(version, h, packet); err != nil {
				return err
			}
			if p.QoS > 0 {
				acks = (&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID}).Append(acks, version)
			}
			if publisher := s.count(p.Payload); publisher != nil {
				if fresh++; fresh == 1 || r.rate > 0 {
					r.sample(time.Duration(binary.LittleEndian.Uint64(p.Payload[atDue:])))
				}
				if from != nil && from != publisher {
					from.ring()
				}
				from = publisher
			}
		}
		if s.reader.Ready() {
			continue
		}
		if len(acks) > 0 {
			if _, err := s.Write(acks); err != nil {
				return err
			}
		}
		if r.delivered.Add(fresh); from != nil {
			from.ring()
		}
		acks, fresh, from = acks[:0], 0, nil
	}
}

// count returns the publisher of a message of this run that has not been seen before.
func (s *subscriber) count(payload []byte) *publisher {
	r := s.run
	if len(payload) != payloadSize || binary.LittleEndian.Uint32(payload) != r.tag {
		return nil
	}
	number := int(binary.LittleEndian.Uint32(payload[atPublisher:]))
	if number < s.first || number >= s.first+len(s.streams) {
		r.duplicated.Add(1) // it was meant for another subscriber
		return nil
	}
	switch s.streams[number-s.first].take(int64(binary.LittleEndian.Uint64(payload[atSequence:]))) {
	case repeated:
		r.duplicated.Add(1)
		return nil
	case late:
		r.reordered.Add(1)
	case inOrder:
	}
	return r.publishers[number]
}
