package benchcmd

import (
	"strings"
	"testing"
)

func TestBenchTakesListsOfAddresses(t *testing.T) {
	t.Parallel()
	for flags, want := range map[string][2]string{
		"a:1": {"a:1", ""}, "a:1,b:2 c:3": {"a:1", "b:2,c:3"}, "tls://a:1,tls://b:2": {"tls://a:1", "tls://b:2"}, "unix:///a,b": {"unix:///a,b", ""},
	} {
		if first, others := splitAddrs(strings.Fields(flags)); [2]string{first, others} != want {
			t.Errorf("%s gives %q and %q", flags, first, others)
		}
	}
}
