package natscluster_test

import (
	"fmt"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/natscluster"
)

func ExampleConfig() {
	node := &natscluster.Config{
		Node: "a", Listen: "10.0.0.1:6222", Peers: []string{"10.0.0.2:6222", "10.0.0.3:6222"}, Secret: []byte("read this from a file"),
	}
	fmt.Println(node.Check())

	node.AllowPlaintext = true
	fmt.Println(node.Check())
	_ = core.Config{DataDir: "weir-data", Cluster: node} // for core.New

	// Output:
	// messages would cross the network between the nodes unencrypted
	// <nil>
}
