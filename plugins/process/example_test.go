package process_test

import (
	"context"
	"fmt"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
)

func ExampleStart() {
	chain := plugins.NewChain(nil)
	defer chain.Close() // this also ends the process

	host := chain.Host("tenant", plugins.HostOptions{Settings: map[string]string{"token": "secret"}})
	tenant, err := process.Start(context.Background(), "not-built-yet/tenant-process", host, process.Options{})
	if err != nil {
		fmt.Println("tenant:", err)
		return
	}
	if err := chain.Set(plugins.Link{Name: "tenant", Plugin: tenant}); err != nil {
		tenant.Close()
		fmt.Println(err)
	}
	// Output: tenant: it cannot be started: no such file or directory
}
