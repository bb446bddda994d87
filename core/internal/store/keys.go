package store

import "encoding/binary"

// The first byte of a key names its key space. Numbers in keys are big-endian. Text always comes last, so it needs no
// escaping. Each line below reads "rest of the key → value"; docs/durability.md has the full layout.
const (
	bodySpace        = 'b' // body id → a message that several queues refer to
	refsSpace        = 'c' // body id → how many entries refer to the body
	logProgressSpace = 'e' // → logProgress
	garbageSpace     = 'g' // queue id → nothing; the queue is deleted, and its keys await removal
	clusterSpace     = 'k' // a key chosen by package cluster → its value
	payloadSpace     = 'l' // segment, offset → the length of a payload in the commit log, and the key that refers to it
	counterSpace     = 'n' // → counters
	subscriberSpace  = 'o' // queue id, row kind, name → a row that describes a session or group
	positionSpace    = 'p' // queue id → Position
	entrySpace       = 'q' // queue id, seq, [slot] → Entry
	retainedSpace    = 'r' // topic → retained message
	parkedSpace      = 's' // queue id, number → Parked
	willSpace        = 'w' // client id → Will
	expirySpace      = 'x' // time, topic → nothing; when a retained message expires
)

// The kinds of row in subscriberSpace. The row of the session or group itself sorts first.
const (
	sessionRow      = 0
	groupRow        = 1
	subscriptionRow = 2 // the name is the topic filter
	receivedRow     = 3 // the name is the packet id
	replayRow       = 4 // the name is RetainedReplay.Number
	consumerRow     = 5
)

// idKeyLen is the length of a key that consists of the space's byte and an id.
const idKeyLen = 9

func idKey[ID ~uint64 | ~int64](dst []byte, space byte, id ID) []byte {
	return binary.BigEndian.AppendUint64(append(dst[:0], space), uint64(id))
}

func keyID(key []byte) uint64 {
	if len(key) < idKeyLen {
		return 0
	}
	return binary.BigEndian.Uint64(key[1:])
}

func textKey[S string | []byte](dst []byte, space byte, text S) []byte {
	return append(append(dst[:0], space), text...)
}

func rowKey(dst []byte, q QueueID, kind byte) []byte {
	return append(idKey(dst, subscriberSpace, q), kind)
}

func entryKey(dst []byte, q QueueID, seq, slot uint64) []byte {
	dst = binary.BigEndian.AppendUint64(idKey(dst, entrySpace, q), seq)
	if slot != 0 {
		dst = binary.BigEndian.AppendUint64(dst, slot)
	}
	return dst
}
