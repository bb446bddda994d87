package e2e

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

func openTerminal(t *testing.T) (keyboard, terminal *os.File) {
	t.Helper()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	Must(t, err)
	t.Cleanup(func() { keyboard.Close() })
	Must(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN)
	Must(t, err)
	terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	Must(t, err)
	t.Cleanup(func() { terminal.Close() })
	return keyboard, terminal
}

func TestPasswdPrompts(t *testing.T) {
	t.Parallel()
	keyboard, terminal := openTerminal(t)
	echoes := func() bool {
		state, err := unix.IoctlGetTermios(int(terminal.Fd()), unix.TCGETS)
		Must(t, err)
		return state.Lflag&unix.ECHO != 0
	}
	path := filepath.Join(t.TempDir(), "passwd")
	for _, test := range []struct{ typed, want string }{{"one one", "Added"}, {"two too", "differ"}, {"two ^C", "interrupted"}} {
		cmd := exec.CommandContext(t.Context(), Binary(), "passwd", path, "anna")
		pipe, err := cmd.StdoutPipe()
		Must(t, err)
		cmd.Stdin, cmd.Stderr = terminal, cmd.Stdout
		Must(t, cmd.Start())
		output := bufio.NewReader(pipe)
		for line := range strings.FieldsSeq(test.typed) {
			_, err := output.ReadString(':')
			Must(t, err)
			// No event signals that the echo has been turned off, so poll for it.
			for deadline := time.Now().Add(mqtttest.Patience); echoes(); time.Sleep(time.Millisecond) {
				if time.Now().After(deadline) {
					t.Fatal("the echo stays on")
				}
			}
			if line == "^C" {
				err = cmd.Process.Signal(os.Interrupt)
			} else {
				_, err = fmt.Fprintln(keyboard, line)
			}
			Must(t, err)
		}
		rest, _ := output.ReadString(0)
		_ = cmd.Wait()
		if !strings.Contains(rest, test.want) || !echoes() || !passwordWorks(t, path, "anna", "one") {
			t.Errorf("%s: echo %v, output %q", test.typed, echoes(), rest)
		}
	}
}
