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

// Drivers lists the drivers for real sockets, by their names for --io.
var Drivers = []string{"netpoll", "uring"}

var uringError = sync.OnceValue(func() error {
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
	case name != "uring" || uringError() == nil:
	case os.Getenv("CI") == "true" && runtime.GOOS == "linux":
		t.Fatalf("CI must test every driver: %v", uringError())
	default:
		t.Skip(uringError())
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
