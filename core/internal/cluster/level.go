package cluster

import (
	"fmt"

	"github.com/weirmq/weir/core/internal/store"
)

// Level is a feature level: it says which kinds of record a release can apply. A node that meets a kind that it does
// not know stops, and does so again at every start, since the entry stays in the log. So a node writes a new kind
// only once every member has announced the level that has it.
//
// To add a kind, raise OwnLevel, declare a Feature with that level, and call Require before a record is appended.
// A new field at the end of a record needs no new level if a node that ignores it still reaches the same state.
type Level uint64

// OwnLevel is the level of this release. Nodes that announce no level have level 0.
const OwnLevel Level = 2

// Feature is a capability that needs a kind of record which level 0 does not have.
type Feature struct {
	// Name completes the sentence "… needs feature level N".
	Name  string
	Level Level
}

// FeatureDenials is needed for a Publish with Denials.
var FeatureDenials = Feature{"denying a message before it is stored", 1}

// FeatureConsumers is needed for the records of durable consumers, and for a subscription that stores QoS 0 messages.
var FeatureConsumers = Feature{"a connector", 2}

// levels is a node's view of the members' feature levels. It is immutable, so any goroutine may read it.
type levels struct {
	byMember map[string]Level
	// cluster is the least level of all nodes that have ever joined, and lowest is the name of a node with that level.
	// A node that is away counts too: it may come back with the same release, and must then apply what it has missed.
	cluster Level
	lowest  string
}

// publishLevels replaces n.levels with the levels that the directory has now.
func (n *Node) publishLevels(d *directory) {
	now := &levels{byMember: map[string]Level{n.Name: OwnLevel}, cluster: OwnLevel, lowest: n.Name}
	for _, m := range d.members {
		if d.isLocal(m) {
			continue
		}
		now.byMember[m.name] = m.level
		if m.level < now.cluster {
			now.cluster, now.lowest = m.level, m.name
		}
	}
	if before := n.levels.Swap(now); before != nil && before.cluster != now.cluster && n.epoch.Load() != nil {
		n.Logger.Info("the cluster's feature level has changed", "level", uint64(now.cluster))
	}
}

// Require returns nil if the node may write the records of a feature. Otherwise the error names a node to upgrade.
func (n *Node) Require(f Feature) error {
	if l := n.levels.Load(); l.cluster < f.Level {
		return fmt.Errorf("%s needs feature level %d at every node, and node %s has level %d; upgrade that node",
			f.Name, f.Level, l.lowest, l.cluster)
	}
	return nil
}

// readLevel reads a level from the end of a value, where a release of level 0 writes none.
func readLevel(r *store.Reader) Level {
	if !r.More() {
		return 0
	}
	return Level(r.Int())
}

// levelNotice repeats a member's level whenever another node has joined. That node may have applied the member's
// join, or had it in a snapshot, under a release that did not record levels.
//
// It is encoded as a Barrier with one more field, so a node of level 0 ignores it.
type levelNotice struct {
	store.ExternalRecord
	level Level
}

func (r levelNotice) append(f store.Fields) store.Fields {
	return Barrier{}.append(f).Ints(uint64(r.level))
}

// setLevel applies a levelNotice.
func (d *directory) setLevel(m *member, level Level) {
	if m.level != level {
		m.level, d.membersChanged = level, true
		d.saveMember(m)
	}
}
