package mqtt

import (
	"strings"
	"testing"
)

func TestPlainTopicSeesEveryByteAtEveryPosition(t *testing.T) {
	t.Parallel()
	for _, fill := range []string{"\x01", "*", "/", "\x7f"} {
		for size := 1; size <= 25; size++ {
			for at := range size {
				for c := range 256 {
					topic := []byte(strings.Repeat(fill, size))
					topic[at] = byte(c)
					if got := plainTopic(topic); got != (c != 0 && c != '+' && c != '#' && c < 0x80) {
						t.Fatalf("%q: got %v", topic, got)
					}
				}
			}
		}
	}
}
