package store

import "encoding/binary"

// The first byte of a key names its space. Numbers in keys are big-endian, and text
// always comes last, so no character is reserved. docs/durability.md lists the layout.
const (
	bodySpace     = 'b' // body id → a message that several queues refer to
	refsSpace     = 'c' // body id → how many entries refer to it
	garbageSpace  = 'g' // queue id → nothing; the queue's rows await deletion
	clusterSpace  = 'k' // a key of the Replica's owner → its value
	counterSpace  = 'n' // → counters
	ownerSpace    = 'o' // queue id, row kind, name → what a session or group is
	positionSpace = 'p' // queue id → Position
	entrySpace    = 'q' // queue id, seq, [slot] → Entry
	retainedSpace = 'r' // topic → retained message
	willSpace     = 'w' // client id → Will
	expirySpace   = 'x' // time, topic → nothing; when a retained message expires
)

// The kinds of row in ownerSpace. The session or group itself sorts first.
const (
	sessionRow      = 0
	groupRow        = 1
	subscriptionRow = 2 // filter
	receivedRow     = 3 // packet id
	replayRow       = 4 // scan number
)

// idKeyLen is the length of a space and an id.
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

func rowKey(dst []byte, q QueueID, kind byte) []byte { return append(idKey(dst, ownerSpace, q), kind) }

func entryKey(dst []byte, q QueueID, seq, slot uint64) []byte {
	dst = binary.BigEndian.AppendUint64(idKey(dst, entrySpace, q), seq)
	if slot != 0 {
		dst = binary.BigEndian.AppendUint64(dst, slot)
	}
	return dst
}
