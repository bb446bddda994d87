package aclfile

import "strings"

// index narrows rules down to those that may match. It is a tree of topic levels that branches only
// where there are many rules, so that a user with a few costs one node.
type index struct {
	// rules may match whatever comes this far.
	rules []*Rule
	named map[string]*index
	plus  *index
}

// fewRules are quicker to try in turn than to look up.
const fewRules = 4

// newIndex takes rules whose reach is the same up to the offset at, where a level begins.
func newIndex(rules []*Rule, at int) *index {
	if len(rules) <= fewRules {
		return &index{rules: rules}
	}
	x, byLevel := &index{named: map[string]*index{}}, map[string][]*Rule{}
	for _, r := range rules {
		if at > len(r.reach) || r.reach[at:] == "#" {
			x.rules = append(x.rules, r)
		} else {
			level, _, _ := strings.Cut(r.reach[at:], "/")
			byLevel[level] = append(byLevel[level], r)
		}
	}
	for level, rules := range byLevel {
		if child := newIndex(rules, at+len(level)+1); level == "+" {
			x.plus = child
		} else {
			x.named[level] = child
		}
	}
	return x
}

// visit calls f with every rule that matches a topic, and some others, until f returns false. If
// wild is set, the topic is a filter, and those are the rules that overlap it. more is false once
// the topic's levels are used up.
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
