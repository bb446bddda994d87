package wasm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// This file implements WASI instead of using wazero's implementation. That way every function is
// charged fuel, no function can block, and there is no code that could reach a file or a socket.

const (
	errnoBadFile     = 8
	errnoInvalid     = 28
	errnoUnsupported = 52
)

var wasiFunctions = func() map[string]hostFunction {
	functions := map[string]hostFunction{
		"args_get":          {"ii:i", costCall, returns(0)},
		"args_sizes_get":    {"ii:i", costCall, noStrings},
		"environ_get":       {"ii:i", costCall, returns(0)},
		"environ_sizes_get": {"ii:i", costCall, noStrings},
		"clock_res_get":     {"ii:i", costCall, clockResolution},
		"clock_time_get":    {"iIi:i", 2 * costCall, clockTime},
		"fd_fdstat_get":     {"ii:i", costCall, fdStatus},
		"fd_read":           {"iiii:i", costCall, fdRead},
		"fd_write":          {"iiii:i", costCall, fdWrite},
		"poll_oneoff":       {"iiii:i", costCall, poll},
		"proc_exit":         {"i:", costCall, exit},
		"proc_raise":        {"i:i", costCall, returns(errnoUnsupported)},
		"random_get":        {"ii:i", costSystem, func(in *instance, stack []uint64) { random(in, stack); stack[0] = 0 }},
		"sched_yield":       {":i", costCall, returns(0)},
	}
	for name, params := range map[string]signature{
		"fd_advise": "iIIi", "fd_allocate": "iII", "fd_close": "i", "fd_datasync": "i", "fd_fdstat_set_flags": "ii",
		"fd_fdstat_set_rights": "iII", "fd_filestat_get": "ii", "fd_filestat_set_size": "iI", "fd_filestat_set_times": "iIIi",
		"fd_pread": "iiiIi", "fd_prestat_dir_name": "iii", "fd_prestat_get": "ii", "fd_pwrite": "iiiIi", "fd_readdir": "iiiIi",
		"fd_renumber": "ii", "fd_seek": "iIii", "fd_sync": "i", "fd_tell": "ii",
		"path_create_directory": "iii", "path_filestat_get": "iiiii", "path_filestat_set_times": "iiiiIIi", "path_link": "iiiiiii",
		"path_open": "iiiiiIIii", "path_readlink": "iiiiii", "path_remove_directory": "iii", "path_rename": "iiiiii",
		"path_symlink": "iiiii", "path_unlink_file": "iii",
		"sock_accept": "iii", "sock_recv": "iiiiii", "sock_send": "iiiii", "sock_shutdown": "ii",
	} {
		functions[name] = hostFunction{params + ":i", costCall, returns(errnoBadFile)}
	}
	return functions
}()

func returns(errno uint64) func(*instance, []uint64) {
	return func(_ *instance, stack []uint64) { stack[0] = errno }
}

func (in *instance) put32(address uint64, n uint32) {
	binary.LittleEndian.PutUint32(in.memory.span(address, 4), n)
}

func (in *instance) put64(address uint64, n int64) {
	binary.LittleEndian.PutUint64(in.memory.span(address, 8), uint64(n))
}

// array returns the guest's memory for n records of the given size, and charges fuel for it.
func (in *instance) array(address, n, size uint64) []byte {
	return in.bytes([]uint64{address, min(uint64(uint32(n))*size, math.MaxUint32)})
}

func noStrings(in *instance, stack []uint64) {
	in.put32(stack[0], 0)
	in.put32(stack[1], 0)
	stack[0] = 0
}

func clockResolution(in *instance, stack []uint64) {
	in.put64(stack[1], int64(time.Microsecond))
	stack[0] = 0
}

var boot = time.Now()

func clockTime(in *instance, stack []uint64) {
	const realtime, lastClock = 0, 3
	switch clock := uint32(stack[0]); {
	case clock == realtime:
		in.put64(stack[2], time.Now().UnixNano())
	case clock <= lastClock:
		in.put64(stack[2], int64(time.Since(boot))+1) // Go's runtime treats 0 as a broken clock
	default:
		stack[0] = errnoInvalid
		return
	}
	stack[0] = 0
}

func exit(_ *instance, stack []uint64) { panic(trapf("it exited with status %d", int32(stack[0]))) }

var errSleep = errors.New("it tried to sleep or wait, which a plugin may not")

// poll implements poll_oneoff. A plugin may not wait, so only a wait of length zero, which Go's
// scheduler makes, is allowed.
//
// Go also sleeps briefly a few times between a panic and printing its message. So a short sleep
// returns at once. The call then fails when it ends, unless it fails earlier with a more useful error.
func poll(in *instance, stack []uint64) {
	const subscriptionSize, eventSize, maxSleep, maxSleeps = 48, 32, uint64(time.Millisecond), 8
	subscriptions, events := in.array(stack[0], stack[2], subscriptionSize), in.array(stack[1], stack[2], eventSize)
	if len(subscriptions) == 0 {
		stack[0] = errnoInvalid
		return
	}
	for ; len(subscriptions) > 0; subscriptions, events = subscriptions[subscriptionSize:], events[eventSize:] {
		userData, timeout := binary.LittleEndian.Uint64(subscriptions), binary.LittleEndian.Uint64(subscriptions[24:])
		if timeout > 0 {
			in.sleeps++
		}
		if isClock := subscriptions[8] == 0; !isClock || timeout > maxSleep || in.sleeps > maxSleeps {
			panic(trap{errSleep})
		}
		clear(events[:eventSize])
		binary.LittleEndian.PutUint64(events, userData)
	}
	in.put32(stack[3], uint32(stack[2]))
	stack[0] = 0
}

const (
	stdin = iota
	stdout
	stderr
)

// fdStatus describes the standard streams as terminals, so that C's stdio flushes each line.
func fdStatus(in *instance, stack []uint64) {
	const size, characterDevice, readAndWrite = 24, 2, 1<<1 | 1<<6
	if uint32(stack[0]) > stderr {
		stack[0] = errnoBadFile
		return
	}
	out := in.memory.span(stack[1], size)
	clear(out)
	out[0], out[8], stack[0] = characterDevice, readAndWrite, 0
}

func fdRead(in *instance, stack []uint64) {
	if uint32(stack[0]) != stdin {
		stack[0] = errnoBadFile
		return
	}
	in.put32(stack[3], 0)
	stack[0] = 0
}

func fdWrite(in *instance, stack []uint64) {
	level := hook.Info
	switch uint32(stack[0]) {
	case stdout:
	case stderr:
		level = hook.Warn
	default:
		stack[0] = errnoBadFile
		return
	}
	total := 0
	for vectors := in.array(stack[1], stack[2], 8); len(vectors) > 0; vectors = vectors[8:] {
		vector := binary.LittleEndian.Uint64(vectors)
		text := in.bytes([]uint64{vector, vector >> 32})
		in.charge(costPerPair)
		in.print(level, text)
		total += len(text)
	}
	in.put32(stack[3], uint32(total))
	stack[0] = 0
}

// output collects a line of standard output or standard error, which a guest's runtime may write in pieces.
type output struct {
	line  []byte
	level hook.Level
}

const maxLine = 4 << 10

func (in *instance) print(level hook.Level, text []byte) {
	o := &in.output
	if o.level != level {
		in.flush()
		o.level = level
	}
	for piece := range bytes.Lines(text) {
		piece, whole := bytes.CutSuffix(piece, []byte("\n"))
		o.line = append(o.line, piece[:min(len(piece), maxLine-len(o.line))]...)
		if whole {
			in.charge(costSystem)
			in.flush()
		}
	}
}

func (in *instance) flush() {
	if o := &in.output; len(o.line) > 0 {
		in.plugin.host.Log(o.level, borrow(o.line))
		o.line = o.line[:0]
	}
}
