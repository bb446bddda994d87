// Command main builds package probe as a plugin.
package main

import (
	"github.com/weirmq/weir/plugins/process/internal/probe"
	"github.com/weirmq/weir/sdk/go/guest"
)

func init() { guest.Register(probe.Setup) }
func main() { guest.Main() }
