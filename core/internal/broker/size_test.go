package broker

import (
	"reflect"
	"testing"
)

// A million clients fit in a GiB only if these structs do not grow into the allocator's next size class.
func TestPerClientStructsStaySmall(t *testing.T) {
	t.Parallel()
	for of, most := range map[reflect.Type]uintptr{reflect.TypeFor[conn](): 240, reflect.TypeFor[client](): 256, reflect.TypeFor[clientSubscription](): 64} {
		if of.Size() > most {
			t.Errorf("a %v takes %d bytes, want at most %d; move rare fields to connExtra or clientExtra", of, of.Size(), most)
		}
	}
}
