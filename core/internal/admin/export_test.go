package admin

import (
	"slices"
	"testing"
	"time"
)

// Route is a line of the route table.
type Route struct {
	Method, Path string
	Parameters   []string
	Public       bool
}

func Routes() (all []Route) {
	for _, r := range routes {
		all = append(all, Route{r.method, r.path, slices.Sorted(slices.Values(r.parameters)), false})
	}
	for path := range new(Server).publicHandlers() {
		all = append(all, Route{"GET", path, nil, true})
	}
	return all
}

var OpenAPI = openAPI

// ShortenSlotTimeout applies until the test ends. Call it before the test starts its server.
func ShortenSlotTimeout(t *testing.T) {
	usual := slotTimeout
	slotTimeout = 20 * time.Millisecond
	t.Cleanup(func() { slotTimeout = usual })
}
