// Command guest is a plugin for the host's tests. A message's topic says what its transform does.
package main

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"time"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() {
	guest.Register(func(hook.Host) (hook.Hooks, error) {
		return hook.Hooks{Transform: transform, Filters: []string{"#"}}, nil
	})
}

func main() { guest.Main() }

type node struct{ next, other *node }

var (
	live  *node
	cache = map[string]*node{}
	junk  []byte
)

func transform(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
	switch m.Topic {
	case "hex":
		m.Payload = hex.AppendEncode(nil, m.Payload)
	case "json":
		var value any
		err := json.Unmarshal(m.Payload, &value)
		if err == nil {
			m.Payload, err = json.Marshal(value)
		}
		return hook.Pass(), err
	case "world":
		_, err := os.ReadFile("/plugin.wasm")
		m.Payload = fmt.Appendf(nil, "%d %d %t %d %s", len(os.Args), len(os.Environ()), err != nil, time.Now().Unix(), rand.Text())
		fmt.Println("hello", "there")
	case "link": // 64 KiB of pointers, the most work for the garbage collector
		for range 1 << 12 {
			live = &node{live, live}
		}
	case "cache":
		for range 500 {
			cache[strconv.Itoa(len(cache))+"-client"] = new(node)
		}
	case "litter":
		junk = make([]byte, 64<<10)
	case "collect":
		runtime.GC()
	case "loop":
		for {
		}
	case "recurse":
		recurse(0)
	case "hog":
		for all := [][]byte{}; ; {
			all = append(all, make([]byte, 1<<20))
		}
	case "sleep":
		time.Sleep(time.Hour)
	case "block":
		select {}
	case "exit":
		os.Exit(3)
	case "crash":
		go panic("on a goroutine")
		runtime.Gosched()
	}
	return hook.Pass(), nil
}

func recurse(n int) int { return recurse(n+1) + 1 }
