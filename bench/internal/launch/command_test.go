package launch

import (
	"testing"

	"github.com/weirmq/weir/internal/dial"
)

func TestPlaceholdersAreExpanded(t *testing.T) {
	plain, plainErr := dial.ParseAddress("localhost:1", false)
	secure, secureErr := dial.ParseAddress("localhost:2", true)
	if plainErr != nil || secureErr != nil {
		t.Fatal(plainErr, secureErr)
	}
	c := Command{Text: "broker {dir} {addr} {host} {port} tls://{tls-addr} {tls-port}", Address: plain, TLSAddress: &secure}
	if got, want := c.expand("/d"), "exec broker /d localhost:1 localhost 1 tls://localhost:2 2"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
