package e2e

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

// With forbiddenCall set, the test binary stands in for a container's runtime: it installs a
// seccomp filter that refuses the system call with that number, and executes its arguments.
const forbiddenCall = "TEST_FORBIDDEN_CALL"

func init() {
	if call, err := strconv.Atoi(os.Getenv(forbiddenCall)); err == nil {
		fmt.Fprintln(os.Stderr, execConfined(uint32(call), os.Args[1:]))
		os.Exit(1)
	}
}

func execConfined(call uint32, command []string) error {
	runtime.LockOSThread() // a seccomp filter applies to one thread
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: call, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	compiled := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&compiled))); errno != 0 {
		return errno
	}
	return unix.Exec(command[0], command, os.Environ())
}

// seccompWrapper returns a command that executes its arguments with a system call forbidden.
func seccompWrapper(t *testing.T, call int) []string {
	t.Helper()
	self, err := os.Executable()
	Must(t, err)
	return []string{"env", forbiddenCall + "=" + strconv.Itoa(call), self}
}

func TestNetpollIsUsedWhereUringIsForbidden(t *testing.T) {
	t.Parallel()
	mqtttest.NeedDriver(t, "uring") // otherwise the log would name another cause
	for name, call := range map[string]int{
		"io_uring_setup": unix.SYS_IO_URING_SETUP, "io_uring_register": unix.SYS_IO_URING_REGISTER, "io_uring_enter": unix.SYS_IO_URING_ENTER,
	} {
		t.Run(name, func(t *testing.T) {
			s := NewServer(t, "--io", "uring")
			s.Wrapper = seccompWrapper(t, call)
			s.Start()
			if s.IO != "netpoll" || !strings.Contains(s.IOFallback, "seccomp") || !strings.Contains(s.IOFallback, name) {
				t.Errorf("the broker runs on %s, because of %q", s.IO, s.IOFallback)
			}
			s.Connect("a").Disconnect()
			if report, _ := Execute(t, s.Wrapper[0], append(s.Wrapper[1:], Binary(), "doctor")...); !strings.Contains(report, "seccomp") {
				t.Errorf("the doctor says:\n%s", report)
			}
		})
	}
}

func TestNetpollIsTheDefault(t *testing.T) {
	t.Parallel()
	if s := Serve(t); s.IO != "netpoll" || s.IOFallback != "" {
		t.Errorf("the broker runs on %s, because of %q", s.IO, s.IOFallback)
	}
}

func TestThePortIsFreeRightAfterAKill(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		socket := "unix://" + mqtttest.SocketDir(t) + "/s"
		s := Serve(t, "--listen", UnusedHost()+":0", "--listen", socket)
		s.Args = []string{"--listen", s.Addrs[1], "--listen", socket}
		for range 5 {
			for i := range 200 {
				s.Connect(strconv.Itoa(i))
			}
			s.Kill()
			s.Start()
		}
	})
}
