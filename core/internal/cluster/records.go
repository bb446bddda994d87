package cluster

import (
	"cmp"
	"slices"

	"github.com/weirmq/weir/core/internal/store"
)

// This file has the cluster's own records. They are appended to the journal together with the store's records, and the
// directory applies them. Their encoding is kept in the log, so later releases must be able to read it.

// These numbers are stored, so none may change or be reused. The numbers below 64 belong to package store.
const (
	publishKind         store.Kind = 64
	claimKind           store.Kind = 65
	releaseKind         store.Kind = 66
	interestKind        store.Kind = 67
	partitionStatusKind store.Kind = 68
	forwardKind         store.Kind = 69
	deletePartitionKind store.Kind = 70
	barrierKind         store.Kind = 71

	// Feature level 1:
	publishWithDenialsKind store.Kind = 72
)

// record is a record of this package. Its append method encodes the record, beginning with its kind.
type record interface {
	store.Record
	append(store.Fields) store.Fields
}

// Publish is a published message. It does not list its receivers: each node finds them when it applies the record.
type Publish struct {
	store.ExternalRecord
	// Message owns its bytes; see store.Message.Keep.
	Message  *store.Message
	ClientID string
	// Retain says that the message is to become its topic's retained message.
	Retain bool
	At     store.Time // when it was published
	// Denials lists the sessions that are not to store the message, in the order of their queues.
	Denials []Denial
}

// NewPublish returns a record with its own copy of m and of denials. Denials need FeatureDenials.
func NewPublish(m *store.Message, clientID string, retain bool, at store.Time, denials ...Denial) *Publish {
	r := &Publish{Message: m.Keep(), ClientID: clientID, Retain: retain, At: at}
	r.Weight = 128 + m.Size() + 16*len(denials)
	if len(denials) > 0 {
		r.Denials = slices.Clone(denials)
		slices.SortFunc(r.Denials, func(a, b Denial) int { return cmp.Compare(a.queue, b.queue) })
	}
	return r
}

func (r *Publish) append(f store.Fields) store.Fields {
	kind := publishKind
	if len(r.Denials) > 0 {
		kind = publishWithDenialsKind
	}
	f = append(f, byte(kind)).Message(r.Message).Text(r.ClientID).Bool(r.Retain).Ints(uint64(r.At))
	if kind == publishWithDenialsKind {
		f = f.Ints(uint64(len(r.Denials)))
		for _, denial := range r.Denials {
			f = f.Ints(uint64(denial.queue), denial.identity)
		}
	}
	return f
}

func readPublish(kind store.Kind, r *store.Reader) *Publish {
	var m store.Message
	r.Message(&m)
	p := &Publish{Message: m.Keep(), ClientID: r.Text(), Retain: r.Bool(), At: store.Time(r.Int())}
	if kind == publishWithDenialsKind {
		for range r.Count() {
			p.Denials = append(p.Denials, Denial{store.QueueID(r.Int()), r.Int()})
		}
	}
	return p
}

// Claim asks for the ownership of a client id. Only the owner of an id writes the records of its session and its will.
type Claim struct {
	store.ExternalRecord
	ClientID string
}

func (r Claim) append(f store.Fields) store.Fields {
	return append(f, byte(claimKind)).Text(r.ClientID)
}

// Release gives up a client id, so that another node can take over the id with its stored session and will.
type Release struct {
	store.ExternalRecord
	ClientID string
}

func (r Release) append(f store.Fields) store.Fields {
	return append(f, byte(releaseKind)).Text(r.ClientID)
}

// interest says whether the node that wrote it wants the QoS 0 messages that match a filter to be relayed to it.
type interest struct {
	store.ExternalRecord
	filter string
	wanted bool
}

func (r interest) append(f store.Fields) store.Fields {
	return append(f, byte(interestKind)).Text(r.filter).Bool(r.wanted)
}

// PartitionStatus reports how many members of a shared group are online at the node that wrote it.
type PartitionStatus struct {
	store.ExternalRecord
	Filter string
	// Online counts the online members, and Persistent counts how many of those have a persistent session.
	Online, Persistent int
	// Stalled says that the online members are not taking messages.
	Stalled bool
}

func (r PartitionStatus) append(f store.Fields) store.Fields {
	return append(f, byte(partitionStatusKind)).Text(r.Filter).Ints(uint64(r.Online), uint64(r.Persistent)).Bool(r.Stalled)
}

// Forward moves a message from one partition to another partition of the same group. If the message is stored in From,
// append the record that removes it together with the Forward.
type Forward struct {
	store.ExternalRecord
	From    store.QueueID
	Message *store.Message
	// Tried lists the partitions whose members cannot receive the message. The list is stored with the message, in
	// DeliveryOptions.IDs.
	Tried []uint32
}

// NewForward returns a Forward. It does not copy m, which must own its bytes; see store.Message.Keep.
func NewForward(from store.QueueID, m *store.Message, tried []uint32) Forward {
	return Forward{store.ExternalRecord{Weight: m.Size()}, from, m, tried}
}

func (r Forward) append(f store.Fields) store.Fields {
	f = append(f, byte(forwardKind)).Ints(uint64(r.From)).Message(r.Message).Ints(uint64(len(r.Tried)))
	for _, queue := range r.Tried {
		f = f.Ints(uint64(queue))
	}
	return f.Provenance(r.Message)
}

// DeletePartition deletes an inherited partition, provided that it is empty and that its group has another partition.
type DeletePartition struct {
	store.ExternalRecord
	Queue store.QueueID
}

func (r DeletePartition) append(f store.Fields) store.Fields {
	return append(f, byte(deletePartitionKind)).Ints(uint64(r.Queue))
}

// Barrier is a record that changes nothing. Once it is durable, this node has applied everything that any node had
// acknowledged before the Barrier was appended.
type Barrier struct{ store.ExternalRecord }

func (Barrier) append(f store.Fields) store.Fields { return append(f, byte(barrierKind)) }

// appendRecord encodes a record with its length in front, so that a reader can skip trailing fields that it does not
// know.
func appendRecord(f store.Fields, scratch *store.Fields, r store.Record) store.Fields {
	if own, ok := r.(record); ok {
		*scratch = own.append((*scratch)[:0])
	} else {
		*scratch = (*scratch)[:0].Record(store.Unwrap(r))
	}
	return f.Bytes(*scratch)
}

// readRecords decodes the records of a batch. A record of an unknown kind is an error; see Level.
func readRecords(body []byte) (records []store.Record, err error) {
	for all := store.NewReader(body); all.More(); {
		encoded := all.Bytes()
		if len(encoded) == 0 {
			all.Fail()
			return nil, all.Err()
		}
		r := store.NewReader(encoded[1:])
		records = append(records, readRecord(store.Kind(encoded[0]), &r))
		if r.Err() != nil {
			return nil, r.Err()
		}
	}
	return records, nil
}

func readRecord(kind store.Kind, r *store.Reader) store.Record {
	switch kind {
	case publishKind, publishWithDenialsKind:
		return readPublish(kind, r)
	case claimKind:
		return Claim{ClientID: r.Text()}
	case releaseKind:
		return Release{ClientID: r.Text()}
	case interestKind:
		return interest{filter: r.Text(), wanted: r.Bool()}
	case partitionStatusKind:
		return PartitionStatus{Filter: r.Text(), Online: int(r.Int()), Persistent: int(r.Int()), Stalled: r.Bool()}
	case forwardKind:
		from := store.QueueID(r.Int())
		var m store.Message
		r.Message(&m)
		forward := Forward{From: from, Message: m.Keep()}
		for range r.Count() {
			forward.Tried = append(forward.Tried, uint32(r.Int()))
		}
		forward.Message.Provenance = r.Provenance()
		return forward
	case deletePartitionKind:
		return DeletePartition{Queue: store.QueueID(r.Int())}
	case barrierKind:
		if r.More() {
			return levelNotice{level: readLevel(r)}
		}
		return Barrier{}
	}
	return r.Record(kind)
}
