package session

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// queuedPacket is a packet that a test has given to a link.
type queuedPacket struct {
	bytes []byte
	hold  store.LSN
	// messagesBefore is how many messages must be written before the packet.
	messagesBefore int
}

func TestOvertakingKeepsPacketsWholeAndControlPacketsInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := &Link{MaxPacket: 1 << 20, Version: mqtt.V5}
		var messages, replies []queuedPacket
		var hold, durable store.LSN
		var wire, offered []byte
		var id uint16
		messagesWritten := 0

		write := func(room int) {
			bufs, _ := l.Ready(make([][]byte, 0, 16), durable)
			ready := slices.Concat(bufs...)
			if len(ready) > 0 && !bytes.HasPrefix(ready, offered) {
				t.Fatal("the first byte has changed after a partial write")
			}
			n := min(room, len(ready))
			wire = append(wire, ready[:n]...)
			if len(ready) > 0 {
				offered = ready[n:min(n+1, len(ready))]
			}
			l.Wrote(n)
			l.SetBackedUp(l.Len() > 0)
			for h, _ := mqtt.ParseHeader(wire); h.Size > 0 && h.Size <= len(wire); h, _ = mqtt.ParseHeader(wire) {
				queue := &replies
				if h.Type == mqtt.PUBLISH {
					queue = &messages
					messagesWritten++
				}
				if want := (*queue)[0]; !bytes.Equal(wire[:h.Size], want.bytes) || want.hold > durable || want.messagesBefore > messagesWritten {
					t.Fatalf("a %v is damaged, out of order or early", h.Type)
				}
				*queue, wire = (*queue)[1:], wire[h.Size:]
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"messages": func(t *rapid.T) {
				size, shared := rapid.SampledFrom([]int{1, 400, 1500, 70_000}).Draw(t, "size"), rapid.Bool().Draw(t, "shared")
				for range 4 {
					id++
					m := &store.Message{Topic: []byte("t"), Payload: bytes.Repeat([]byte{byte(id)}, size)}
					if shared {
						m = m.Keep()
					}
					l.publish(m, &store.DeliveryOptions{}, attempt{}, 0)
					p := mqtt.Publish{Topic: m.Topic, Payload: m.Payload}
					messages = append(messages, queuedPacket{bytes: p.Append(nil, mqtt.V5), hold: hold})
				}
			},
			"ack": func(*rapid.T) {
				id++
				l.Ack(mqtt.PUBACK, id, mqtt.Success)
				replies = append(replies, queuedPacket{bytes: (&mqtt.Ack{Type: mqtt.PUBACK, ID: id}).Append(nil, mqtt.V5), hold: hold})
			},
			"suback": func(t *rapid.T) {
				id++
				ack := mqtt.Suback{Type: mqtt.SUBACK, ID: id, Reasons: make([]mqtt.Reason, rapid.IntRange(1, 3000).Draw(t, "filters"))}
				before := 0
				if rapid.IntRange(0, 3).Draw(t, "unsuback") == 3 {
					ack.Type, before = mqtt.UNSUBACK, messagesWritten+len(messages)
				}
				l.Reply(ack.Append(nil, mqtt.V5))
				replies = append(replies, queuedPacket{ack.Append(nil, mqtt.V5), hold, before})
			},
			"hold": func(*rapid.T) {
				hold++
				l.Hold(hold)
			},
			"commit": func(*rapid.T) { durable = hold },
			"write":  func(t *rapid.T) { write(rapid.IntRange(0, 50_000).Draw(t, "room")) },
		})
		for durable = hold; l.Len() > 0; {
			write(1 << 30)
		}
		if len(messages)+len(replies)+len(wire) > 0 || l.head != nil {
			t.Fatalf("%d messages and %d control packets are missing", len(messages), len(replies))
		}
	})
}

func TestAnswersThatWaitForCommitsDoNotKeepMessagesFromBeingWritten(t *testing.T) {
	for _, acksPerCommit := range []int{1, 200} {
		l := &Link{MaxPacket: 1 << 20, Version: mqtt.V5}
		const messages, size, commits = 100, 10_000, 10
		for range messages {
			l.publish(&store.Message{Topic: []byte("t"), Payload: make([]byte, size)}, &store.DeliveryOptions{}, attempt{}, 0)
		}
		written := 0
		for lsn := range store.LSN(commits) {
			l.SetBackedUp(true)
			l.Hold(lsn + 1)
			for range acksPerCommit {
				l.Ack(mqtt.PUBACK, 1, mqtt.Success)
			}
			bufs, _ := l.Ready(make([][]byte, 0, 1000), lsn) // the latest commit is always still under way
			n := len(slices.Concat(bufs...))
			l.Wrote(n)
			written += n
		}
		if written < messages*size {
			t.Errorf("with %d answers for each commit, only %d bytes were written", acksPerCommit, written)
		}
	}
}
