package mqtttest

import (
	"os"
	"runtime"
	"sync"
	"testing"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/netpoll"
	"github.com/weirmq/weir/netio/uring"
)

var drivers = map[string]func(loops int) (netio.Driver, error){"netpoll": netpoll.New, "uring": uring.New}

// Drivers names the drivers of real sockets, as --io does.
var Drivers = []string{"netpoll", "uring"}

var uringRefusal = sync.OnceValue(func() error {
	d, err := uring.New(1)
	if err != nil {
		return err
	}
	return d.Close()
})

// NeedDriver skips a test if this machine cannot run the driver. In CI on Linux, it fails the test.
func NeedDriver(t testing.TB, name string) {
	t.Helper()
	switch {
	case name != "uring" || uringRefusal() == nil:
	case os.Getenv("CI") == "true" && runtime.GOOS == "linux":
		t.Fatalf("CI must test every driver: %v", uringRefusal())
	default:
		t.Skip(uringRefusal())
	}
}

// StartDriver starts one of Drivers, which the caller must close.
func StartDriver(t testing.TB, name string, loops int) netio.Driver {
	t.Helper()
	NeedDriver(t, name)
	d, err := drivers[name](loops)
	if err != nil {
		t.Fatal(err)
	}
	return d
}
