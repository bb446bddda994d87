package proxy_test

import (
	"fmt"
	"io"
	"log"
	"net"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
	"github.com/weirmq/weir/netio/proxy"
)

// printer prints a connection's first input, and closes it.
type printer struct{ netio.Conn }

func (p printer) OnData(b []byte) {
	fmt.Printf("%s from %v\n", b, p.RemoteAddr())
	p.Close()
}
func (p printer) OnEOF(error) { p.Close() }
func (printer) OnWake()       {}
func (printer) OnClose()      {}

func ExampleLayer() {
	layer := proxy.Layer(proxy.Options{Trusted: func(peer net.Addr) bool { return peer.Network() == "memory" }})
	driver := memory.New(1)
	if _, err := driver.Listen("memory", "server", layer(func(c netio.Conn) netio.Handler { return printer{c} })); err != nil {
		log.Fatal(err)
	}
	defer driver.Close()

	conn, _ := driver.Dial("server")
	fmt.Fprint(conn, "PROXY TCP4 192.0.2.7 192.0.2.1 40000 1883\r\nhello")
	_, _ = io.ReadAll(conn)
	// Output: hello from 192.0.2.7:40000
}
