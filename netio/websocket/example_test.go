package websocket_test

import (
	"fmt"
	"io"
	"log"
	"net/url"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
	"github.com/weirmq/weir/netio/websocket"
)

// printer prints a connection's first input, and closes it.
type printer struct{ netio.Conn }

func (p printer) OnData(b []byte) {
	fmt.Printf("%s\n", b)
	p.Close()
}
func (p printer) OnEOF(error) { p.Close() }
func (printer) OnWake()       {}
func (printer) OnClose()      {}

func ExampleLayer() {
	layer := websocket.Layer(websocket.Options{Subprotocols: []string{"mqtt"}})
	driver := memory.New(1)
	if _, err := driver.Listen("memory", "server", layer(func(c netio.Conn) netio.Handler { return printer{c} })); err != nil {
		log.Fatal(err)
	}
	defer driver.Close()

	conn, _ := driver.Dial("server")
	_, chosen, err := ws.Dialer{Protocols: []string{"mqtt"}}.Upgrade(conn, &url.URL{Host: "server", Path: "/"})
	fmt.Println(chosen.Protocol, err)
	_ = wsutil.WriteClientBinary(conn, []byte("hello"))
	_, _ = io.ReadAll(conn)
	// Output:
	// mqtt <nil>
	// hello
}
