package aclfile

import (
	"bytes"
	"strings"
	"unsafe"

	"github.com/weirmq/weir/internal/topicfilter"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Decide returns the line that grants or denies an access to a topic, or nil if no line does. In
// order of precedence, the lines are the user's deny lines, the user's grants, the pattern deny
// lines, and the pattern grants.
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

// filterFor returns the rule's filter with the client's name and id filled in, or "" if the rule
// does not apply to the client. The result may point into buf.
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
			return r.widest // with the wildcard taken literally, the line would deny no topic
		}
	} else if topicfilter.HasWildcard(id) || !topicfilter.Fits(r.filter, "%u", name) || !topicfilter.Fits(r.filter, "%c", id) {
		// As in Mosquitto, a wildcard in the client id voids even a line that does not use the id. A user name is not
		// treated so, because the subject of a certificate can have "+" or "#" without the client's choosing.
		return ""
	}
	return view(topicfilter.Expand(buf, r.filter, name, id))
}

// DecideFilter returns a line that lets the client read at least one topic under filter. If there
// is no such line, it returns a deny line that applies, or else nil. open reports whether any topic
// under filter is not denied, so that another plugin could grant it.
func (f *File) DecideFilter(client *hook.Client, filter string) (rule *Rule, open bool) {
	var whole scratch
	rule = f.probe(client, append(whole[:0], filter...))
	if open = rule == nil || !rule.Denies(); rule != nil && (open || !rule.pattern) {
		return rule, open
	}
	// A grant may still cover a part of the filter. The user's own grants take precedence over a
	// pattern's deny.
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

// probe decides read access for those topics under filter that are the hardest to deny. It returns
// a deny line only if all of them are denied, and prefers a pattern line. It overwrites filter.
//
// In those topics, each wildcard is replaced by a level that no rule names. "+" itself is such a
// level. A line that matches one of the topics matches all the filter's topics with that number of
// levels. So it is enough to try each number of levels, until a deny line that ends in "#" covers
// all longer topics.
func (f *File) probe(client *hook.Client, filter []byte) (denial *Rule) {
	topic, endless := bytes.CutSuffix(filter, []byte("#"))
	switch {
	case !endless:
		return f.Decide(client, view(topic), Read)
	case len(topic) > 1:
		topic = topic[:len(topic)-1] // "a/#" matches "a"
	default:
		topic = append(topic, '+') // a topic cannot be empty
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

// scratch holds a filter on the stack. Only a filter that is longer needs an allocation.
type scratch [512]byte

// view returns b as a string, which must not be used once b changes.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
