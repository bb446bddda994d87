package process_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/sdk/go/hook"
)

// build compiles a plugin as a process, or as Wasm.
func build(tb testing.TB, pkg string, asWasm bool) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "plugin")
	cmd := exec.CommandContext(tb.Context(), "go", "build", "-buildvcs=false", "-o", path)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if asWasm {
		cmd.Args, cmd.Env = append(cmd.Args, "-buildmode=c-shared"), append(cmd.Env, "GOOS=wasip1", "GOARCH=wasm")
	}
	cmd.Args = append(cmd.Args, pkg)
	if out, err := cmd.CombinedOutput(); err != nil {
		tb.Fatalf("%v\n%s", err, out)
	}
	return path
}

// cpuTime returns the CPU time of this process and of the children that it has reaped.
func cpuTime() (total time.Duration) {
	for _, who := range []int{syscall.RUSAGE_SELF, syscall.RUSAGE_CHILDREN} {
		var usage syscall.Rusage
		_ = syscall.Getrusage(who, &usage)
		total += time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	return total
}

// BenchmarkTenant passes messages of 64 bytes through the tenant's publish and transform hooks,
// which takes two round trips. cpu-ns/op counts both processes. Run it under "taskset -c 0" to give
// them one core.
func BenchmarkTenant(b *testing.B) {
	path := build(b, "../../sdk/examples/tenant/go", false)
	for _, shape := range []struct{ clients, calls int }{{1, 1}, {64, 1}, {1, 16}, {8, 16}, {1, 64}, {1, 256}, {8, 256}} {
		b.Run(fmt.Sprintf("clients=%d/calls=%d", shape.clients, shape.calls), func(b *testing.B) {
			r := newRig(b, map[string]string{"token": "t"})
			r.link(process.Start(b.Context(), path, r.host, process.Options{}))
			b.ReportAllocs()
			b.ResetTimer()
			before := cpuTime()
			var clients sync.WaitGroup
			for range shape.clients {
				clients.Go(func() { publishRaw(r, b.N/shape.clients, shape.calls) })
			}
			clients.Wait()
			b.StopTimer()
			r.chain.Close()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msgs/s")
			b.ReportMetric(float64(cpuTime()-before)/float64(b.N), "cpu-ns/op")
		})
	}
}

func publishRaw(r *rig, messages, perRun int) {
	message := hook.Call{
		Kind:    hook.AuthorizePublish | hook.Transform,
		Client:  &hook.Client{ID: "sensor-17", Username: "acme", Address: "127.0.0.1:50000", Listener: "127.0.0.1:1883", Version: 5},
		Access:  hook.Access{Topic: "acme/sensor-17/raw", Size: 64},
		Message: hook.Message{Topic: "acme/sensor-17/raw", Payload: make([]byte, 64)},
	}
	calls := make([]*plugins.Call, perRun)
	for i := range calls {
		calls[i] = new(plugins.Call)
	}
	for ; messages > 0; messages -= perRun {
		for _, c := range calls {
			*c = plugins.Call{Call: message}
		}
		r.submit(calls...)
		if !calls[perRun-1].Changed {
			r.Errorf("the message was not transformed: %v", calls[perRun-1].Err)
			return
		}
	}
}
