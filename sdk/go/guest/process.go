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

// window is the size of gRPC's flow-control window. With a fixed size, gRPC sends no pings to
// estimate the bandwidth.
const window = 4 << 20

// ballast is an allocation that is never used. It raises the garbage collector's target: without
// it, a plugin's tiny heap would be collected every few thousand messages.
var ballast []byte //nolint:unused // it only has to stay reachable

func serve() {
	if os.Getenv(wire.Handshake.MagicCookieKey) != wire.Handshake.MagicCookieValue {
		fmt.Fprintf(os.Stderr, "This is a plugin for Weir, the MQTT broker, which starts it itself. To load it:\n\n"+
			"    weir serve --plugin %s[,key=value...]\n", os.Args[0])
		os.Exit(2)
	}
	// The SIGHUP for a reload may be sent to all of a service's processes, so the plugin must
	// survive it. Notify is used because child processes would inherit Ignore.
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

// server implements the plugin's interfaces for go-plugin and for gRPC.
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

// Session serves the broker. It exits the process when the stream ends, so that no plugin is left
// running if the broker dies.
func (s *server) Session(stream wire.Plugin_SessionServer) error {
	if s.taken.Swap(true) {
		return errors.New("the plugin already serves a broker")
	}
	// Restore the standard streams. go-plugin has redirected them through gRPC, which would lose
	// the last output before a crash.
	os.Stdout, os.Stderr = s.stdout, s.stderr

	ses := &session{out: make(chan []byte, 256), idle: make(chan []byte)}
	go func() {
		// If sending fails, receiving fails too, and reports the error.
		_ = wire.Pump(stream, ses.out, func(b []byte) []byte { return b }, nil)
	}()
	exit(ses.receive(stream))
	return nil
}

func exit(cause error) {
	if errors.Is(cause, io.EOF) {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, "lost the broker:", cause)
	os.Exit(1)
}

// session is the plugin's end of the stream.
type session struct {
	out  chan []byte
	idle chan []byte // passes a batch to an idle worker
	host processHost
	// hooks is set before the plugin tells the broker that it is ready.
	hooks atomic.Pointer[hook.Hooks]
}

// receive reads the stream. It must never wait for a hook, because the hook may be waiting for a
// reply that only receive can deliver.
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

// send encodes m and queues it, and keeps no reference to m. It blocks if the queue is full.
func (s *session) send(m *wire.ToBroker) {
	encoded, err := proto.Marshal(m)
	if err != nil {
		panic(err) // only a string field can fail to encode, and a ToBroker has none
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
