package weirtest

import (
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/internal/mqtttest"
)

// EachDriver runs a test once for each I/O driver, as parallel subtests that are named after the drivers.
// Every broker that is started within such a subtest runs on that driver.
func EachDriver(t *testing.T, test func(*testing.T)) {
	t.Helper()
	for _, name := range mqtttest.Drivers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mqtttest.NeedDriver(t, name)
			test(t)
		})
	}
}

// driverOf returns the driver that EachDriver has chosen for a test, or "" outside EachDriver.
func driverOf(t testing.TB) string {
	for name := range strings.SplitSeq(t.Name(), "/") {
		if slices.Contains(mqtttest.Drivers, name) {
			return name
		}
	}
	return ""
}
