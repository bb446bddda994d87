package broker

import (
	"reflect"
	"testing"
)

// A million clients fit in a GiB only while these stay in the allocator's size classes.
func TestWhatEveryClientHasStaysSmall(t *testing.T) {
	t.Parallel()
	for of, most := range map[reflect.Type]uintptr{reflect.TypeFor[conn](): 240, reflect.TypeFor[client](): 256, reflect.TypeFor[clientSubscription](): 64} {
		if of.Size() > most {
			t.Errorf("a %v takes %d bytes, want at most %d; see aside.go", of, of.Size(), most)
		}
	}
}
