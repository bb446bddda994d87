package layer

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"
)

func TestABufferIsAQueueThatIsFreeWhenEmpty(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var b Buffer
		var model []byte
		t.Repeat(map[string]func(*rapid.T){
			"append": func(t *rapid.T) {
				p := bytes.Repeat([]byte{rapid.Byte().Draw(t, "byte")}, rapid.IntRange(0, 200_000).Draw(t, "size"))
				b.Append(p)
				model = append(model, p...)
			},
			"drop": func(t *rapid.T) {
				n := rapid.IntRange(0, len(model)).Draw(t, "count")
				b.Drop(n)
				model = model[n:]
			},
			"": func(t *rapid.T) {
				if !bytes.Equal(b.Bytes(), model) || (b.block == nil) != (len(model) == 0) {
					t.Fatalf("it has %d bytes, want %d", b.Len(), len(model))
				}
			},
		})
	})
}
