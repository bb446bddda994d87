package fairqueue

import (
	"strings"
	"testing"
)

// fill queues each item under its first letter.
func fill(q *Queue[byte, string], items string) map[string]Ticket[byte, string] {
	tickets := map[string]Ticket[byte, string]{}
	for item := range strings.FieldsSeq(items) {
		tickets[item] = q.Push(item[0], item)
	}
	return tickets
}

func drain(t *testing.T, q *Queue[byte, string], want string) {
	t.Helper()
	var got []string
	for q.Len() > 0 {
		next, _ := q.Peek()
		item, ok := q.Pop()
		if !ok || item != next {
			t.Fatalf("Pop returned %q and %v after Peek returned %q", item, ok, next)
		}
		got = append(got, item)
	}
	if strings.Join(got, " ") != want {
		t.Errorf("got %v, want %s", got, want)
	}
	if _, ok := q.Pop(); ok || q.lanes != nil {
		t.Error("the queue is not empty")
	}
}

func TestKeysAreServedInTurn(t *testing.T) {
	var q Queue[byte, string]
	fill(&q, "a1 a2 a3 a4 b1 c1 c2")
	if q.Len() != 7 || q.LenOf('a') != 4 || q.LenOf('z') != 0 {
		t.Errorf("the lengths are %d, %d and %d", q.Len(), q.LenOf('a'), q.LenOf('z'))
	}
	drain(t, &q, "a1 b1 c1 a2 c2 a3 a4")
}

func TestPostpone(t *testing.T) {
	var q Queue[byte, string]
	fill(&q, "a1 a2 b1 c1")
	q.Postpone('a')
	q.Postpone('z')
	if q.Keys() != 3 {
		t.Errorf("there are %d keys", q.Keys())
	}
	drain(t, &q, "b1 c1 a1 a2")
}

func TestRemove(t *testing.T) {
	var q Queue[byte, string]
	tickets := fill(&q, "a1 a2 a3 a4 a5 b1 c1")
	for _, item := range []string{"a1", "a3", "a5", "b1"} {
		if !q.Remove(tickets[item]) || q.Remove(tickets[item]) {
			t.Errorf("%s was not removed exactly once", item)
		}
	}
	fill(&q, "b2 a6")
	drain(t, &q, "a2 c1 b2 a4 a6")
	if q.Remove(tickets["a2"]) || q.Remove(Ticket[byte, string]{}) {
		t.Error("an item that is not in the queue was removed")
	}
}

func TestSourceOf(t *testing.T) {
	for _, test := range []struct {
		a, b string
		same bool
	}{
		{"192.0.2.1:1", "192.0.2.1:2", true},
		{"192.0.2.1:1", "192.0.2.2:1", false},
		{"192.0.2.1:1", "[::ffff:192.0.2.1]:1", true},
		{"[::ffff:192.0.2.1]:1", "[::ffff:192.0.2.2]:1", false},
		{"[2001:db8:0:1::1]:1", "[2001:db8:0:1:ffff::2]:1", true},
		{"[2001:db8:0:1::1]:1", "[2001:db8:0:2::1]:1", false},
		{"[fe80::1%eth0]:1", "[fe80::2%eth0]:1", true},
		{"/run/weir.sock", "@", true},
		{"/run/weir.sock", "127.0.0.1:1", false},
	} {
		if same := SourceOf(test.a) == SourceOf(test.b); same != test.same {
			t.Errorf("%s and %s share a key: %v", test.a, test.b, same)
		}
	}
}
