package tls_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net/http/httptest"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/memory"
	tlslayer "github.com/weirmq/weir/netio/tls"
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
	certServer := httptest.NewTLSServer(nil) // used only for its certificate for example.com
	certServer.Close()
	roots := x509.NewCertPool()
	roots.AddCert(certServer.Certificate())

	layer := tlslayer.Layer(tlslayer.Options{Config: &tls.Config{Certificates: certServer.TLS.Certificates}})
	driver := memory.New(1)
	if _, err := driver.Listen("memory", "server", layer(func(c netio.Conn) netio.Handler { return printer{c} })); err != nil {
		log.Fatal(err)
	}
	defer driver.Close()

	conn, _ := driver.Dial("server")
	client := tls.Client(conn, &tls.Config{RootCAs: roots, ServerName: "example.com"})
	fmt.Fprint(client, "hello")
	_, _ = io.ReadAll(client)
	// Output: hello
}
