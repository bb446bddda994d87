package wasm_test

import (
	"context"
	"fmt"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/wasm"
)

func ExampleLoad() {
	chain := plugins.NewChain(nil)
	defer chain.Close()

	binary := []byte("(module)") // a program reads its .wasm file instead
	host := chain.Host("tenant", plugins.HostOptions{Settings: map[string]string{"token": "secret"}})
	plugin, err := wasm.Load(context.Background(), binary, host, wasm.Options{Memory: 16 << 20})
	if err != nil {
		fmt.Println(err)
		return
	}
	if err := chain.Set(plugins.Link{Name: "tenant", Plugin: plugin}); err != nil {
		fmt.Println(err, plugin.Close())
	}
	// Output: it is WebAssembly text (WAT); make a binary of it with wat2wasm
}
