package process

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-plugin"
	"github.com/hashicorp/go-plugin/runner"
	"google.golang.org/grpc"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// window is fixed, which spares the pings with which gRPC would measure the link.
const window = 4 << 20

// maxReceived is the largest answer, and room for those that go with it. go-plugin would take 2 GiB.
const maxReceived = wire.MaxMessage + 1<<20

// connect starts the process, and opens the stream. ctx bounds only that. Call stop also after an error.
func (c *child) connect(ctx context.Context) (wire.Plugin_SessionClient, error) {
	l := &launcher{child: c, ctx: ctx}
	// Once it is connected the socket needs no name, so none is left even if the broker is killed.
	defer func() { os.RemoveAll(l.socketDir) }()
	c.link, c.hangUp = context.WithCancel(context.Background())
	c.client = plugin.NewClient(&plugin.ClientConfig{
		HandshakeConfig: wire.Handshake, Plugins: plugin.PluginSet{}, AllowedProtocols: []plugin.Protocol{plugin.ProtocolGRPC},
		SkipHostEnv: true, UnixSocketConfig: &plugin.UnixSocketConfig{TempDir: socketRoot()}, Logger: hclog.NewNullLogger(),
		SyncStdout: &lines{emit: c.output.logAt(hook.Info)}, SyncStderr: &lines{emit: c.output.logAt(hook.Warn)},
		GRPCDialOptions: []grpc.DialOption{
			grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window), grpc.WithStreamInterceptor(c.tether),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReceived)),
		},
		RunnerFunc: func(_ hclog.Logger, cmd *exec.Cmd, socketDir string) (runner.Runner, error) {
			l.env, l.socketDir = cmd.Env, socketDir
			return l, nil
		},
	})
	if _, err := c.client.Start(); err != nil {
		if l.socketDir == "" {
			err = fmt.Errorf("there is no place for its socket (set TMPDIR): %w", err)
		} else if l.handshake != "" {
			err = fmt.Errorf("its handshake is invalid: %s", oneLine(err.Error()))
		}
		return nil, err
	}

	keep := context.AfterFunc(ctx, c.hangUp)
	stream, err := c.dial()
	if !keep() {
		return nil, fmt.Errorf("it did not accept a connection: %w", context.Cause(ctx))
	}
	if err != nil {
		select {
		case <-c.exited:
			return nil, c.epitaph()
		case <-time.After(grace):
			return nil, fmt.Errorf("it does not serve the address in its handshake: %s", oneLine(err.Error()))
		}
	}
	return stream, nil
}

func (c *child) dial() (wire.Plugin_SessionClient, error) {
	protocol, err := c.client.Client()
	if err != nil {
		return nil, err
	}
	client, ok := protocol.(*plugin.GRPCClient)
	if !ok {
		return nil, errors.New("it does not speak gRPC")
	}
	return wire.NewPluginClient(client.Conn).Session(c.link, grpc.ForceCodecV2(wire.Codec))
}

// tether has hangUp close a stream's connection. go-plugin opens its own streams before it hands the
// connection over; it cannot be interrupted meanwhile, and does not close the connection if they fail.
func (c *child) tether(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	context.AfterFunc(c.link, func() { conn.Close() })
	return open(ctx, desc, conn, method, options...)
}

// socketRoot avoids a TMPDIR that leaves no room in the hundred bytes of a socket's path.
func socketRoot() string {
	if dir := os.TempDir(); len(dir) <= 60 {
		return dir
	}
	return "/tmp"
}

// launcher is a child as go-plugin's runner. go-plugin's own runner would discard the plugin's
// output, and could neither start it from a locked thread nor say in a line why a start failed.
type launcher struct {
	*child
	ctx                  context.Context
	env                  []string
	socketDir, handshake string
}

// Start also waits for the handshake, which go-plugin then finds ready.
func (l *launcher) Start(context.Context) error {
	if err := l.spawn(l.env); err != nil {
		return err
	}
	select {
	case line := <-l.output.handshake:
		if err := checkHandshake(line); err != nil {
			return err
		}
		l.handshake = line
		return nil
	case <-l.exited:
		return fmt.Errorf("it is not a Weir plugin, or failed before its handshake: %w", l.epitaph())
	case <-l.ctx.Done():
		l.kill()
		return fmt.Errorf("it is not a Weir plugin, or is slow to print its handshake: %w%s", context.Cause(l.ctx), l.output.lastWords())
	}
}

func checkHandshake(line string) error {
	// go-plugin takes a sixth field of over 50 bytes for a certificate, and panics on one that it has not asked for.
	const certificate, shortest = 5, 51
	switch fields := strings.Split(line, "|"); {
	case fields[1] != strconv.Itoa(int(wire.Handshake.ProtocolVersion)):
		return fmt.Errorf("it speaks version %.10s of the plugin protocol, and this Weir speaks version %d", fields[1], wire.Handshake.ProtocolVersion)
	case len(fields) > certificate && len(fields[certificate]) >= shortest:
		return errors.New("its handshake has a certificate; it must serve without TLS")
	}
	return nil
}

func (l *launcher) Stdout() io.ReadCloser { return io.NopCloser(strings.NewReader(l.handshake)) }
func (l *launcher) Stderr() io.ReadCloser { return io.NopCloser(strings.NewReader("")) }
func (l *launcher) Name() string          { return l.path }

func (l *launcher) Diagnose(context.Context) string { return "" }

// ID is empty if go-plugin has nothing to clean up.
func (l *launcher) ID() string {
	if l.handshake == "" {
		return ""
	}
	return strconv.Itoa(l.cmd.Process.Pid)
}

func (l *launcher) Wait(context.Context) error {
	<-l.exited
	return nil
}

func (l *launcher) Kill(context.Context) error {
	l.kill()
	return nil
}

// PluginToHost keeps the stream, which carries passwords in the clear, on this machine.
func (l *launcher) PluginToHost(network, address string) (string, string, error) {
	if at, err := netip.ParseAddrPort(address); network == "tcp" && (err != nil || !at.Addr().IsLoopback()) {
		return "", "", fmt.Errorf("%.100q is not a loopback address", address)
	}
	return network, address, nil
}

func (l *launcher) HostToPlugin(network, address string) (string, string, error) {
	return network, address, nil
}
