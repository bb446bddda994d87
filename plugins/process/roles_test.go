package process_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// scripted is a plugin that does what a message's topic says.
func scripted(host hook.Host) (hook.Hooks, error) {
	switch how, _ := host.Setting("setup"); how {
	case "fail":
		return hook.Hooks{}, errors.New("no database\nat all")
	case "panic":
		panic("no luck")
	case "exit":
		fmt.Fprintln(os.Stderr, "giving up")
		os.Exit(3)
	case "hang":
		_ = host.Count("hanging", 1)
		select {}
	case "empty":
		return hook.Hooks{}, nil
	}
	s := &scriptedPlugin{host: host}
	hooks := hook.Hooks{
		Authenticate: func(context.Context, *hook.Client, *hook.Login) (hook.Verdict, error) {
			s.wait()
			return hook.Allow(), nil
		},
		AuthorizePublish: func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) { return hook.Allow(), nil },
		Transform:        s.transform, Filters: []string{"#"},
	}
	if os.Getenv("ROLE") == "altered" {
		hooks.Filters = []string{"other/#"}
	}
	return hooks, nil
}

type scriptedPlugin struct {
	host hook.Host
	lock sync.Mutex
}

// wait ignores its context, and returns when the test sets the key "go".
func (s *scriptedPlugin) wait() {
	_ = s.host.Count("waiting", 1)
	for _, found := s.host.Get("go"); !found; _, found = s.host.Get("go") {
		time.Sleep(2 * time.Millisecond)
	}
	_ = s.host.Count("woken", 1)
}

func (s *scriptedPlugin) transform(ctx context.Context, c *hook.Client, m *hook.Message) (hook.Verdict, error) {
	switch verb, argument, _ := strings.Cut(m.Topic, "/"); verb {
	case "pid":
		m.Payload = strconv.AppendInt(nil, int64(os.Getpid()), 10)
	case "environment":
		m.Payload = []byte(strings.Join(append(os.Environ(), os.Args...), "\n"))
	case "next":
		n, err := s.host.Increment(argument, 1, 0)
		m.Payload = strconv.AppendInt(nil, n, 10)
		return hook.Pass(), err
	case "move":
		m.Topic = c.ID + "/moved"
	case "grow":
		n, _ := strconv.Atoi(argument)
		m.Payload = make([]byte, n)
	case "print":
		fmt.Println(strings.Repeat("x", 1<<17))
		fmt.Println("to stdout")
		fmt.Fprintln(os.Stderr, "to stderr")
	case "sleep":
		time.Sleep(time.Hour)
	case "wait":
		s.wait()
		m.Topic = "woken"
	case "nap":
		time.Sleep(100 * time.Millisecond)
	case "expire":
		<-ctx.Done()
		return hook.Pass(), ctx.Err()
	case "deadlock":
		s.lock.Lock()
	case "crash":
		go panic("boom")
		select {}
	}
	return hook.Pass(), nil
}

// foreign is a plugin as it would be written in another language. It uses plain gRPC with the
// default limits and without go-plugin, and it does not exit when its stream ends.
func foreign() {
	path := filepath.Join(os.Getenv("PLUGIN_UNIX_SOCKET_DIR"), "s")
	listener, err := net.Listen("unix", path)
	if err != nil {
		panic(err)
	}
	server := grpc.NewServer()
	wire.RegisterPluginServer(server, foreignServer{})
	fmt.Printf("a banner\n1|1|unix|%s|grpc\n", path)
	panic(server.Serve(listener))
}

type foreignServer struct{ wire.UnimplementedPluginServer }

func (foreignServer) Session(stream wire.Plugin_SessionServer) error {
	for {
		in, err := stream.Recv()
		if err != nil {
			return err
		}
		out := &wire.ToBroker{Pong: in.Ping}
		if in.Start != nil {
			out.Ready = &wire.Ready{Hooks: uint32(wire.Hook_HOOK_TRANSFORM), Filters: [][]byte{[]byte("#")}}
		}
		for _, reply := range in.Replies {
			line := &wire.Request_Log{Text: fmt.Appendf(nil, "reply %d: %v", reply.Id, reply.Status)}
			out.Requests = append(out.Requests, &wire.Request{Function: &wire.Request_Log_{Log: line}})
		}
		var hang []byte
		for _, batch := range in.Batches {
			for _, call := range batch.Calls {
				foreignAnswer(out, batch.Id, call.Message)
				if string(call.Message.Topic) == "hang" {
					hang = call.Message.Payload
				}
			}
		}
		if err := stream.Send(out); err != nil {
			return err
		}
		if hang != nil {
			return stopReading(stream, string(hang))
		}
	}
}

// stopReading stops reading the stream. Depending on manner it keeps sending, like a plugin whose
// other threads are still running.
func stopReading(stream wire.Plugin_SessionServer, manner string) error {
	key := []byte("key")
	for id := uint64(1); ; id++ {
		var out wire.ToBroker
		switch manner {
		case "logs":
			time.Sleep(10 * time.Millisecond)
			out.Requests = []*wire.Request{{Function: &wire.Request_Log_{Log: &wire.Request_Log{Text: key}}}}
		case "asks":
			out.Requests = []*wire.Request{
				{Function: &wire.Request_Set_{Set: &wire.Request_Set{Key: key, Value: make([]byte, 900<<10)}}},
				{Id: id, Function: &wire.Request_Get_{Get: &wire.Request_Get{Key: key}}},
			}
		default:
			time.Sleep(time.Hour)
		}
		if err := stream.Send(&out); err != nil {
			return err
		}
	}
}

func foreignAnswer(out *wire.ToBroker, batch uint64, m *wire.Message) {
	a := &wire.Answer{}
	switch string(m.Topic) {
	case "pid":
		m.Payload, a.Message = strconv.AppendInt(nil, int64(os.Getpid()), 10), m
	case "decision":
		a.Decision = 256 + wire.Decision_DECISION_ALLOW
	case "qos":
		m.Qos, a.Message = 256, m
	case "flood":
		a.Note = make([]byte, 259<<20)
	case "ignore":
		return
	case "stray":
		batch = 0
	case "requests":
		publish := func(id uint64, from wire.Hook) *wire.Request {
			return &wire.Request{Id: id, Function: &wire.Request_Publish_{Publish: &wire.Request_Publish{Message: m, Hook: from}}}
		}
		out.Requests = append(out.Requests, publish(1, wire.Hook_HOOK_RECEIVE), publish(2, wire.Hook_HOOK_TRANSFORM),
			&wire.Request{Id: 3}, &wire.Request{Id: 4, Function: &wire.Request_Publish_{}})
	}
	out.Answers = append(out.Answers, &wire.Answers{Batch: batch, Answers: []*wire.Answer{a}})
}

// broker starts a plugin, prints its process id, and waits to be killed.
func broker(path string) {
	p, err := process.Start(context.Background(), path, plugins.NewChain(nil).Host("test", plugins.HostOptions{}),
		process.Options{Timeout: testTimeout, StartTimeout: testTimeout})
	if err != nil {
		panic(err)
	}
	c := command("pid", nil)
	p.Run([]*plugins.Call{c})
	fmt.Printf("%s\n", c.Message.Payload)
	time.Sleep(testTimeout)
}
