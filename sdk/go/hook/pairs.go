package hook

import "slices"

// Pair is a name and a value.
type Pair struct{ Name, Value string }

// Pairs is an ordered list in which a name may repeat. Its methods never modify the existing array,
// which may be shared.
type Pairs []Pair

// Get returns the first value of a name.
func (p Pairs) Get(name string) (value string, found bool) {
	for _, pair := range p {
		if pair.Name == name {
			return pair.Value, true
		}
	}
	return "", false
}

// Add appends a pair.
func (p *Pairs) Add(name, value string) { *p = append(slices.Clip(*p), Pair{name, value}) }

// Delete removes every value of a name.
func (p *Pairs) Delete(name string) {
	*p = slices.DeleteFunc(slices.Clone(*p), func(pair Pair) bool { return pair.Name == name })
}

// Set replaces all the values of a name with value.
func (p *Pairs) Set(name, value string) {
	p.Delete(name)
	*p = append(*p, Pair{name, value})
}
