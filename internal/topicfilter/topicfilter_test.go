package topicfilter

import "testing"

func TestIntersect(t *testing.T) {
	for _, test := range [][3]string{
		{"a/+/c", "+/b/#", "a/b/c"},
		{"a/#", "+", "a"},
		{"a/#", "+/+/#", "a/+/#"},
		{"$SYS/#", "$SYS/+", "$SYS/+"},
		{"+/+", "/", "/"},
		{"a/+", "a", ""},
		{"a/b", "a/c/#", ""},
		{"#", "$SYS/a", ""},
		{"/#", "+", ""},
	} {
		for i := range 2 {
			if both, overlap := Intersect(nil, test[i], test[1-i]); overlap != (test[2] != "") || overlap && string(both) != test[2] {
				t.Errorf("%q and %q: got %q, %v", test[i], test[1-i], both, overlap)
			}
		}
	}
}
