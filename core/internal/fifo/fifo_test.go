package fifo

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestAQueueBehavesLikeASlice(t *testing.T) {
	var pool Pool[int]
	rapid.Check(t, func(t *rapid.T) {
		var q Queue[int]
		var model []int
		for n, step := range rapid.SliceOf(rapid.IntRange(-6, 4)).Draw(t, "steps") {
			if step < 0 || step >= len(model) {
				q.Push(&pool, n)
				model = append(model, n)
			} else if got := q.Remove(step); got != model[step] {
				t.Fatalf("removed %d, want %d", got, model[step])
			} else {
				model = slices.Delete(model, step, step+1)
			}
			if q.Len() != len(model) || (q.ring == nil) != (len(model) == 0) {
				t.Fatalf("length %d, want %d", q.Len(), len(model))
			}
			for i, want := range model {
				if *q.At(i) != want {
					t.Fatalf("at %d: %d, want %d", i, *q.At(i), want)
				}
			}
		}
	})
}
