package aclfile

import (
	"bytes"
	"strings"
	"unsafe"

	"github.com/weirmq/weir/internal/topicfilter"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Decide returns the line that grants or denies one access to a topic, or nil if there is none.
// The order is the user's deny lines, the user's grants, pattern deny lines, pattern grants.
func (f *File) Decide(client *hook.Client, topic string, access Access) *Rule {
	if r := f.users[client.Username].decide(client, topic, access); r != nil {
		return r
	}
	return f.patterns.decide(client, topic, access)
}

func (x *index) decide(client *hook.Client, topic string, access Access) (best *Rule) {
	x.visit(topic, true, false, func(r *Rule) bool {
		if (r.Denies() || r.grants&access != 0) && r.precedes(best) && r.matches(client, topic) {
			best = r
		}
		return true
	})
	return best
}

func (r *Rule) precedes(other *Rule) bool {
	if other != nil && r.Denies() == other.Denies() {
		return r.Line < other.Line
	}
	return other == nil || r.Denies()
}

func (r *Rule) matches(client *hook.Client, topic string) bool {
	if !r.pattern {
		return hook.Match(r.filter, topic)
	}
	var buf scratch
	filter := r.filterFor(client, buf[:0])
	return filter != "" && hook.Match(filter, topic)
}

// filterFor returns the filter that the rule is for a client, in buf if need be, or "" if the rule
// does not apply.
func (r *Rule) filterFor(client *hook.Client, buf []byte) string {
	if !r.pattern {
		return r.filter
	}
	name, id := client.Username, client.ID
	if r.Denies() {
		usesName, usesID := strings.Contains(r.filter, "%u"), strings.Contains(r.filter, "%c")
		switch {
		case usesName && name == "", usesID && id == "":
			return ""
		case usesName && topicfilter.HasWildcard(name), usesID && topicfilter.HasWildcard(id):
			return r.reach // taken literally, it would match no topic
		}
	} else if topicfilter.HasWildcard(name) || topicfilter.HasWildcard(id) || // as in Mosquitto, even if it is not used
		!topicfilter.Fits(r.filter, "%u", name) || !topicfilter.Fits(r.filter, "%c", id) {
		return ""
	}
	return view(topicfilter.Expand(buf, r.filter, name, id))
}

// DecideFilter returns a line that lets the client read some topic under a filter. Failing that it
// returns a deny line that is in the way, or nil if there is none. open tells that deny lines leave
// some topic under the filter, which another plugin could grant.
func (f *File) DecideFilter(client *hook.Client, filter string) (rule *Rule, open bool) {
	var whole scratch
	rule = f.probe(client, append(whole[:0], filter...))
	if open = rule == nil || !rule.Denies(); rule != nil && (open || !rule.pattern) {
		return rule, open
	}
	// A grant may still cover a part of the filter, and the user's own go before a pattern's deny.
	try := func(r *Rule) (more bool) {
		var expanded, common scratch
		granted := r.filterFor(client, expanded[:0])
		if r.grants&Read == 0 || granted == "" {
			return true
		}
		both, overlap := topicfilter.Intersect(common[:0], filter, granted)
		if !overlap {
			return true
		}
		found := f.probe(client, both)
		if !found.Denies() || found.precedes(rule) {
			rule = found
		}
		return found.Denies()
	}
	if f.users[client.Username].visit(filter, true, true, try) {
		f.patterns.visit(filter, true, true, try)
	}
	return rule, open || !rule.Denies()
}

// probe decides on reading the topics under a filter that are hardest to deny, and returns a deny
// line only if all of them are denied: a pattern, if any of them takes one. It writes to filter.
//
// Those topics have, for each wildcard, a level that no rule names, and "+" itself is such a level.
// A line that matches one of them matches all the filter's topics of that length. So it is enough
// to try each length, until a deny line that ends in "#" covers all the longer ones.
func (f *File) probe(client *hook.Client, filter []byte) (denial *Rule) {
	topic, endless := bytes.CutSuffix(filter, []byte("#"))
	switch {
	case !endless:
		return f.Decide(client, view(topic), Read)
	case len(topic) > 1:
		topic = topic[:len(topic)-1] // "a/#" matches "a"
	default:
		topic = append(topic, '+') // no topic is empty
	}
	for ; ; topic = append(topic, "/+"...) {
		r := f.Decide(client, view(topic), Read)
		if r == nil || !r.Denies() {
			return r
		}
		if denial == nil || !denial.pattern {
			denial = r
		}
		var buf scratch
		if strings.HasSuffix(r.filterFor(client, buf[:0]), "#") {
			return denial
		}
	}
}

// scratch holds a filter on the stack. Only a longer one allocates.
type scratch [512]byte

// view returns b as a string, which must not be used once b changes.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
