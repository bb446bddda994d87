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

// window is the size of gRPC's flow-control window. With a fixed size, gRPC sends no pings to
// estimate the bandwidth.
const window = 4 << 20

// maxReceived limits a message from the plugin. It fits the largest answer, plus other answers in
// the same message. go-plugin's default would be 2 GiB.
const maxReceived = wire.MaxMessage + 1<<20

// connect starts the process and opens the stream. ctx applies only to these steps. The caller must
// call stop even if connect fails.
func (c *child) connect(ctx context.Context) (wire.Plugin_SessionClient, error) {
	l := &launcher{child: c, ctx: ctx}
	// A connected socket no longer needs its file. Remove the file now, so that it is not left
	// behind if the broker is killed.
	defer func() { os.RemoveAll(l.socketDir) }()
	c.connCtx, c.closeConn = context.WithCancel(context.Background())
	c.client = plugin.NewClient(&plugin.ClientConfig{
		HandshakeConfig: wire.Handshake, Plugins: plugin.PluginSet{}, AllowedProtocols: []plugin.Protocol{plugin.ProtocolGRPC},
		SkipHostEnv: true, UnixSocketConfig: &plugin.UnixSocketConfig{TempDir: socketRoot()}, Logger: hclog.NewNullLogger(),
		SyncStdout: &lineWriter{emit: c.output.logAt(hook.Info)}, SyncStderr: &lineWriter{emit: c.output.logAt(hook.Warn)},
		GRPCDialOptions: []grpc.DialOption{
			grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window), grpc.WithStreamInterceptor(c.closeOnCancel),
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

	keep := context.AfterFunc(ctx, c.closeConn)
	stream, err := c.dial()
	if !keep() {
		return nil, fmt.Errorf("it did not accept a connection: %w", context.Cause(ctx))
	}
	if err != nil {
		select {
		case <-c.exited:
			return nil, c.exitError()
		case <-time.After(exitGrace):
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
	return wire.NewPluginClient(client.Conn).Session(c.connCtx, grpc.ForceCodecV2(wire.Codec))
}

// closeOnCancel is a stream interceptor that makes closeConn close the gRPC connection. It is
// needed because go-plugin opens streams of its own before it returns the connection. During that
// time go-plugin cannot be interrupted, and it does not close the connection if those streams fail.
func (c *child) closeOnCancel(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	context.AfterFunc(c.connCtx, func() { conn.Close() })
	return open(ctx, desc, conn, method, options...)
}

// socketRoot returns the folder for the plugin's socket. A socket's path is limited to about 100
// bytes, so a long TMPDIR is not used.
func socketRoot() string {
	if dir := os.TempDir(); len(dir) <= 60 {
		return dir
	}
	return "/tmp"
}

// launcher adapts a child to go-plugin's Runner interface. go-plugin's own runner would discard the
// plugin's output, could not start the process from a locked thread, and could not explain a failed
// start in one line.
type launcher struct {
	*child
	ctx                  context.Context
	env                  []string
	socketDir, handshake string
}

// Start starts the process and waits for its handshake line, so that go-plugin can read the line
// without waiting.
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
		return fmt.Errorf("it is not a Weir plugin, or failed before its handshake: %w", l.exitError())
	case <-l.ctx.Done():
		l.kill()
		return fmt.Errorf("it is not a Weir plugin, or is slow to print its handshake: %w%s", context.Cause(l.ctx), l.output.stderrSummary())
	}
}

func checkHandshake(line string) error {
	// go-plugin treats a sixth field of more than 50 bytes as a certificate, and panics if it has
	// not asked for a certificate.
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

// ID returns the process id, or "" if there was no handshake, in which case go-plugin has nothing to clean up.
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

// PluginToHost refuses a TCP address that is not on loopback, because the stream carries
// unencrypted passwords.
func (l *launcher) PluginToHost(network, address string) (string, string, error) {
	if at, err := netip.ParseAddrPort(address); network == "tcp" && (err != nil || !at.Addr().IsLoopback()) {
		return "", "", fmt.Errorf("%.100q is not a loopback address", address)
	}
	return network, address, nil
}

func (l *launcher) HostToPlugin(network, address string) (string, string, error) {
	return network, address, nil
}
