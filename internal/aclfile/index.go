package aclfile

import "strings"

// index finds the rules that may match a topic. It is a tree of topic levels that branches only
// where there are many rules, so a user with few rules needs only one node.
type index struct {
	// rules may match any topic that reaches this node.
	rules []*Rule
	named map[string]*index
	plus  *index
}

// fewRules is the number of rules up to which trying each rule is faster than a lookup.
const fewRules = 4

// newIndex builds a node for rules whose widest filters are equal up to the offset at, which is the
// start of a level.
func newIndex(rules []*Rule, at int) *index {
	if len(rules) <= fewRules {
		return &index{rules: rules}
	}
	x, byLevel := &index{named: map[string]*index{}}, map[string][]*Rule{}
	for _, r := range rules {
		if at > len(r.widest) || r.widest[at:] == "#" {
			x.rules = append(x.rules, r)
		} else {
			level, _, _ := strings.Cut(r.widest[at:], "/")
			byLevel[level] = append(byLevel[level], r)
		}
	}
	for level, rules := range byLevel {
		child := newIndex(rules, at+len(level)+1)
		if level == "+" {
			x.plus = child
		} else {
			x.named[level] = child
		}
	}
	return x
}

// visit calls f with every rule that matches topic, and possibly with other rules, until f returns
// false. If wild is set, topic is a filter, and f is called with every rule that overlaps it. more
// is false once all the topic's levels have been consumed.
func (x *index) visit(topic string, more, wild bool, f func(*Rule) bool) bool {
	if x == nil {
		return true
	}
	for _, r := range x.rules {
		if !f(r) {
			return false
		}
	}
	if x.named == nil || !more {
		return true
	}
	level, rest, more := strings.Cut(topic, "/")
	if !wild || level != "+" && level != "#" {
		return x.named[level].visit(rest, more, wild, f) && x.plus.visit(rest, more, wild, f)
	}
	if level == "#" {
		rest, more = "#", true
	}
	for _, child := range x.named {
		if !child.visit(rest, more, wild, f) {
			return false
		}
	}
	return x.plus.visit(rest, more, wild, f)
}
