package process_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Every later release must pass the tests named Compat as they are. The plugin here has nothing of
// the SDK or of the generated code: it knows the names and numbers of version 1 by heart.

const compatPrefix = "compat-plugin-"

// The test binary is that plugin when it is started through a link with such a name.
func init() {
	if network, found := strings.CutPrefix(filepath.Base(os.Args[0]), compatPrefix); found {
		fmt.Fprintln(os.Stderr, serveCompat(network))
		os.Exit(1)
	}
}

func serveCompat(network string) error {
	if cookie := os.Getenv("WEIR_PLUGIN"); cookie != "process" || len(os.Args) > 1 {
		return fmt.Errorf("WEIR_PLUGIN is %q, and the arguments are %q", cookie, os.Args)
	}
	address := "127.0.0.1:0"
	if dir := os.Getenv("PLUGIN_UNIX_SOCKET_DIR"); dir == "" {
		return os.ErrNotExist
	} else if network == "unix" {
		address = filepath.Join(dir, "socket")
	}
	listener, err := net.Listen(network, address)
	if err != nil {
		return err
	}
	server := grpc.NewServer()
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "weir.plugin.v1.Plugin", Streams: []grpc.StreamDesc{{
		StreamName: "Session", ClientStreams: true, ServerStreams: true, Handler: compatSession,
	}}}, nil)
	fmt.Printf("1|1|%s|%s|grpc\n", network, listener.Addr())
	return server.Serve(listener)
}

func compatSession(_ any, stream grpc.ServerStream) error {
	for {
		var in, out emptypb.Empty // to which all fields are unknown
		if stream.RecvMsg(&in) != nil {
			os.Exit(0)
		}
		out.ProtoReflect().SetUnknown([]byte(compatAnswer(raw(in.ProtoReflect().GetUnknown()))))
		if err := stream.SendMsg(&out); err != nil {
			return err
		}
	}
}

// compatAnswer stores its setting, and then denies each PUBLISH, with the client id and the topic as the reason.
func compatAnswer(in raw) (out raw) {
	for _, start := range in.all(1) {
		setting := start.first(1)
		out = out.nest(1, raw{}.nest(4, raw{}.nest(1, setting.first(1)).nest(2, setting.first(2))))
		out = out.nest(2, raw{}.number(2, 2).number(6, 2))
	}
	for _, batch := range in.all(2) {
		id, _ := protowire.ConsumeVarint(batch.first(1))
		answers := raw{}.number(1, id)
		for _, call := range batch.all(3) {
			reason := bytes.Join([][]byte{call.first(2).first(1), call.first(4).first(1)}, []byte(" "))
			answers = answers.nest(2, raw{}.number(1, 2).number(2, 0x97).nest(3, reason).number(999, 1))
		}
		out = out.nest(3, answers)
	}
	return out.number(4, uint64(len(in.all(4)))).nest(999, raw("from a later version"))
}

// raw is an encoded protobuf message.
type raw []byte

func (r raw) number(field protowire.Number, n uint64) raw {
	return protowire.AppendVarint(protowire.AppendTag(r, field, protowire.VarintType), n)
}

func (r raw) nest(field protowire.Number, content raw) raw {
	return protowire.AppendBytes(protowire.AppendTag(r, field, protowire.BytesType), content)
}

func (r raw) all(field protowire.Number) (values []raw) {
	for len(r) > 0 {
		number, kind, tag := protowire.ConsumeTag(r)
		value := r[tag:][:protowire.ConsumeFieldValue(number, kind, r[tag:])]
		if r = r[tag+len(value):]; kind == protowire.BytesType {
			value, _ = protowire.ConsumeBytes(value)
		}
		if number == field {
			values = append(values, value)
		}
	}
	return values
}

func (r raw) first(field protowire.Number) raw { return append(r.all(field), nil)[0] }

func TestCompatHandshakeAndSession(t *testing.T) {
	for _, network := range []string{"unix", "tcp"} {
		t.Run(network, func(t *testing.T) {
			self, _ := os.Executable()
			path := filepath.Join(t.TempDir(), compatPrefix+network)
			if err := os.Symlink(self, path); err != nil {
				t.Fatal(err)
			}
			chain := plugins.NewChain(slog.New(slog.DiscardHandler))
			defer chain.Close()
			host := chain.Host("compat", plugins.HostOptions{Settings: map[string]string{"key": "value"}})
			p, err := process.Start(t.Context(), path, host, process.Options{Timeout: time.Minute, StartTimeout: time.Minute})
			if err != nil {
				t.Fatal(err)
			}
			defer p.Close()
			if value, _ := host.Get("key"); string(value) != "value" || p.Manifest().Hooks != hook.AuthorizePublish || p.Manifest().Stable != hook.AuthorizePublish {
				t.Errorf("it has stored %q, and declared %+v", value, p.Manifest())
			}
			c := &plugins.Call{Call: hook.Call{Kind: hook.AuthorizePublish, Client: &hook.Client{ID: "pump"}, Access: hook.Access{Topic: "a/b"}}}
			if p.Run([]*plugins.Call{c}); c.Err != nil || c.Verdict != hook.Deny("pump a/b").WithCode(0x97) {
				t.Errorf("got %+v and %v", c.Verdict, c.Err)
			}
		})
	}
}
