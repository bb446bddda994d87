//go:build !wasm

package guest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// window is fixed, which spares the pings with which gRPC would measure the link.
const window = 4 << 20

// ballast is never touched. Without it, a plugin's tiny heap is collected every few thousand messages.
var ballast []byte //nolint:unused // it only has to stay reachable

func serve() {
	if os.Getenv(wire.Handshake.MagicCookieKey) != wire.Handshake.MagicCookieValue {
		fmt.Fprintf(os.Stderr, "This is a plugin for Weir, the MQTT broker, which starts it itself. To load it:\n\n"+
			"    weir serve --plugin %s[,key=value...]\n", os.Args[0])
		os.Exit(2)
	}
	// A reload's signal may go to all of a service's processes. Unlike Ignore, Notify is not inherited.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	ballast = make([]byte, 16<<20)
	plugin.Serve(&plugin.ServeConfig{
		HandshakeConfig: wire.Handshake,
		Plugins:         plugin.PluginSet{"weir": &server{stdout: os.Stdout, stderr: os.Stderr}},
		Logger:          hclog.New(&hclog.LoggerOptions{Level: hclog.Error, Output: os.Stderr, DisableTime: true}),
		GRPCServer: func(options []grpc.ServerOption) *grpc.Server {
			return grpc.NewServer(append(options, grpc.ForceServerCodecV2(wire.Codec), grpc.MaxRecvMsgSize(wire.MaxMessage),
				grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(window))...)
		},
	})
	os.Exit(0)
}

// server is the plugin, to go-plugin and to gRPC.
type server struct {
	plugin.NetRPCUnsupportedPlugin
	wire.UnimplementedPluginServer
	stdout, stderr *os.File
	taken          atomic.Bool
}

func (s *server) GRPCServer(_ *plugin.GRPCBroker, g *grpc.Server) error {
	wire.RegisterPluginServer(g, s)
	return nil
}

func (*server) GRPCClient(context.Context, *plugin.GRPCBroker, *grpc.ClientConn) (any, error) {
	return nil, errors.ErrUnsupported
}

// Session ends the process when the stream ends, so that none is left if the broker dies.
func (s *server) Session(stream wire.Plugin_SessionServer) error {
	if s.taken.Swap(true) {
		return errors.New("the plugin already serves a broker")
	}
	// go-plugin has diverted these through gRPC, which would lose the last words before a crash.
	os.Stdout, os.Stderr = s.stdout, s.stderr

	ses := &session{out: make(chan []byte, 256), idle: make(chan []byte)}
	go func() {
		// A failure to send also ends the receiving.
		_ = wire.Pump(stream, ses.out, func(b []byte) []byte { return b }, nil)
	}()
	leave(ses.receive(stream))
	return nil
}

func leave(cause error) {
	if errors.Is(cause, io.EOF) {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, "lost the broker:", cause)
	os.Exit(1)
}

// session is the plugin's end of the stream.
type session struct {
	out  chan []byte
	idle chan []byte // to a worker that has no batch
	host processHost
	// hooks is set before the broker hears that the plugin is ready.
	hooks atomic.Pointer[hook.Hooks]
}

// receive waits for nothing but the stream, or a hook that waits for a reply could block it.
func (s *session) receive(stream wire.Plugin_SessionServer) error {
	for {
		m, batches, err := wire.ReceiveToPlugin(stream)
		if err != nil {
			return err
		}
		if m.Start != nil {
			s.host.settings, s.host.send = wire.DecodePairs(m.Start.Settings), s.send
			go s.start()
		}
		for _, reply := range m.Replies {
			s.host.deliver(reply)
		}
		for _, batch := range batches {
			select {
			case s.idle <- batch:
			default:
				go s.work(batch)
			}
		}
		if m.Ping {
			go s.send(&wire.ToBroker{Pong: true})
		}
	}
}

// send keeps nothing of m. It waits if the broker is behind.
func (s *session) send(m *wire.ToBroker) {
	encoded, err := proto.Marshal(m)
	if err != nil {
		panic(err) // only a string can fail to encode, and a ToBroker holds none
	}
	s.out <- encoded
}

func (s *session) start() {
	hooks, err := setUp(&s.host)
	if err != nil {
		s.send(&wire.ToBroker{Ready: &wire.Ready{Error: []byte(err.Error())}})
		return
	}
	s.hooks.Store(&hooks)
	ready := &wire.Ready{Hooks: uint32(hooks.Kinds()), Stable: uint32(hooks.Stable), MaxMessageBytes: wire.MaxMessage}
	for _, filter := range hooks.Filters {
		ready.Filters = append(ready.Filters, []byte(filter))
	}
	for _, method := range hooks.Methods {
		ready.Methods = append(ready.Methods, []byte(method))
	}
	s.send(&wire.ToBroker{Ready: ready})
}
