package netio_test

import (
	"fmt"
	"io"
	"log"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
)

// echo sends its input back, and stops reading while some of it is unsent.
type echo struct {
	netio.Conn
	unsent []byte
	ended  bool
}

func newEcho(c netio.Conn) netio.Handler { return &echo{Conn: c} }

func (e *echo) OnData(p []byte) {
	e.unsent = append(e.unsent, p...)
	e.Wake()
}

func (e *echo) OnEOF(error) {
	e.ended = true
	e.Wake()
}

func (e *echo) OnWake() {
	e.unsent = e.unsent[e.Write([][]byte{e.unsent}):]
	switch {
	case len(e.unsent) > 0:
		e.Pause()
	case e.ended:
		e.Close()
	default:
		e.Resume()
	}
}

func (*echo) OnClose() {}

func Example() {
	driver := memory.New(1) // or netpoll.New, for sockets
	if _, err := driver.Listen("memory", "echo", newEcho); err != nil {
		log.Fatal(err)
	}
	conn, err := driver.Dial("echo")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Fprint(conn, "hello")
	reply := make([]byte, 5)
	_, err = io.ReadFull(conn, reply)
	fmt.Println(string(reply), err, driver.Close())
	// Output: hello <nil> <nil>
}
