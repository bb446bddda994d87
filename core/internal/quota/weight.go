// Package quota estimates the memory of sessions and subscriptions, and counts the changes that a limit has admitted
// but that are not committed yet.
//
// A weight is an upper estimate of the live heap, in bytes. The overload tests compare the weights with the heap of a
// running broker.
package quota

import (
	"strings"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// These are the weights of the structs and map entries, without the text that a client has chosen.
const (
	sessionBase      = 864
	profileBase      = 128
	attributeBase    = 32
	willBase         = 320
	subscriptionBase = 384
	wildcardBase     = 192
	groupBase        = 896
	claimBase        = 160
)

// PacketID is the weight of the packet id of an inbound QoS 2 message that awaits its PUBREL.
const PacketID = 12

// text returns the weight of n bytes. The allocator rounds a size up by as much as a quarter.
func text(n int) int64 { return int64(n + n/4) }

// Session returns the weight of a session without its subscriptions and its will. profile may be nil.
func Session(clientID, username string, profile *hook.Client) int64 {
	weight := sessionBase + text(len(clientID)+len(username))
	if profile != nil {
		weight += profileBase + text(len(profile.Address)+len(profile.Listener)+len(profile.Certificate))
		for _, a := range profile.Attributes {
			weight += attributeBase + text(len(a.Name)+len(a.Value))
		}
	}
	return weight
}

// Will returns the weight of a will, or 0 for nil. A will that has been read from the store has its own copies of the
// client id, the user name and the profile, so those count again.
func Will(w *store.Will) int64 {
	if w == nil {
		return 0
	}
	weight := willBase + text(w.Message.Size()) + Session(w.ClientID, w.Username, w.Profile) - sessionBase
	if w.Original != nil {
		weight += text(len(w.Original.Topic))
	}
	return weight
}

// Subscription returns the weight of a subscription, with an unfinished replay of retained messages.
//
// The weight depends only on the filter, so it assumes that no other subscription shares the filter's place in the
// index, or its group. The filter counts twice, because the index or the group keeps the text of the first subscriber
// even after that subscriber has left. The tree of wildcard filters may also copy the first levels of a filter.
func Subscription(filter string) int64 {
	weight := subscriptionBase + 2*text(len(filter))
	if strings.IndexByte(filter, '+') >= 0 || strings.HasSuffix(filter, "#") {
		weight += wildcardBase + text(len(filter))
	}
	if _, _, shared := mqtt.SplitShared(filter); shared {
		weight += groupBase
	}
	return weight
}

// Claim returns the weight of the entry that every node of a cluster has for a client id that is in use.
func Claim(clientID string) int64 { return claimBase + text(len(clientID)) }

// Replicated returns the weight, at any node of a cluster, of a persistent session or of one of its subscriptions. The
// node has a copy in its directory, and needs room for the owner's copy too, since it may inherit the session.
func Replicated(weight int64) int64 { return 2 * weight }
