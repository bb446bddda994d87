// Command faulty is a plugin that fails in the way that a message's topic names.
package main

import (
	"context"
	"os"
	"time"
	"unsafe"

	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func init() {
	guest.Register(func(hook.Host) (hook.Hooks, error) { return hook.Hooks{AuthorizePublish: misbehave}, nil })
}

func main() { guest.Main() }

var (
	hoard [][]byte
	count int
)

func fib(n int) int {
	if n < 2 {
		return n
	}
	return fib(n-1) + fib(n-2)
}

func misbehave(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
	switch a.Topic {
	case "loop":
		for {
			count++
		}
	case "recursion":
		count = fib(90)
	case "sleep":
		time.Sleep(time.Hour)
	case "memory":
		for {
			hoard = append(hoard, make([]byte, 8<<20))
		}
	case "pointer":
		count = *(*int)(unsafe.Add(unsafe.Pointer(&count), 1<<30))
	case "panic":
		panic("on purpose")
	case "exit":
		os.Exit(3)
	}
	return hook.Allow(), nil
}
