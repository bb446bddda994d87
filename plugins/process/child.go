package process

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/go-plugin"

	"github.com/weirmq/weir/plugins"
)

// child is a plugin's process, from its start until it has been reaped. Only one goroutine uses it at a time.
type child struct {
	path   string
	output *output
	cmd    *exec.Cmd // nil until the process has started
	// exited is closed once the process has been reaped and its output has been read.
	exited chan struct{}

	client *plugin.Client
	// connCtx is the lifetime of the gRPC connection. closeConn ends it.
	connCtx   context.Context
	closeConn context.CancelFunc
}

func newChild(path string, host *plugins.Host) *child {
	return &child{path: path, output: newOutput(host), exited: make(chan struct{})}
}

// inherited reports whether one of the broker's environment variables is passed to plugins. Most
// are not, because they may hold secrets.
func inherited(variable string) bool {
	name, _, _ := strings.Cut(variable, "=")
	return strings.HasPrefix(name, "LC_") ||
		slices.Contains([]string{"PATH", "HOME", "USER", "LOGNAME", "TMPDIR", "TZ", "LANG", "SSL_CERT_FILE", "SSL_CERT_DIR"}, name)
}

// spawn starts the process. Its environment is env plus the inherited variables.
func (c *child) spawn(env []string) error {
	cmd := &exec.Cmd{
		Path: c.path, Args: []string{c.path}, SysProcAttr: attributes(),
		Env: append(slices.DeleteFunc(os.Environ(), func(v string) bool { return !inherited(v) }), env...),
	}
	stdout, stderr, err := c.output.open()
	if err != nil {
		return err
	}
	cmd.Stdout, cmd.Stderr = stdout, stderr
	started := make(chan error)
	go func() {
		// The kernel sends Pdeathsig when the thread that started the process ends. Lock the
		// thread, so that no other goroutine can end it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		stdout.Close()
		stderr.Close()
		started <- err
		if err == nil {
			_ = cmd.Wait() // exitError reads the status
			killGroup(cmd.Process.Pid)
		}
		c.output.close()
		close(c.exited)
	}()
	if err := <-started; err != nil {
		<-c.exited
		return c.whyNotStarted(err)
	}
	c.cmd = cmd
	return nil
}

// killGroup kills any processes that the plugin started and left running.
func killGroup(leader int) { _ = syscall.Kill(-leader, syscall.SIGKILL) }

func (c *child) whyNotStarted(err error) error {
	if path, ok := errors.AsType[*fs.PathError](err); ok {
		err = path.Err
	}
	switch info, missing := os.Stat(c.path); {
	case missing != nil:
	case info.IsDir():
		return errors.New("it is a directory")
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("it is not executable (chmod +x may help): %w", err)
	case errors.Is(err, syscall.ENOEXEC):
		return fmt.Errorf("it is not an executable for %s/%s: %w", runtime.GOOS, runtime.GOARCH, err)
	case errors.Is(err, fs.ErrNotExist):
		return errors.New("its interpreter or dynamic loader is missing")
	}
	return fmt.Errorf("it cannot be started: %w", err)
}

// kill kills the process, and waits until it has been reaped.
func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	<-c.exited
}

// stop waits for the process to exit, and reports whether it did so in time. If it did not, stop kills it.
func (c *child) stop(wait time.Duration) (exited bool) {
	if c.cmd != nil {
		select {
		case <-c.exited:
			exited = true
		case <-time.After(wait):
			c.kill()
		}
	}
	if c.client != nil {
		c.closeConn()
		c.client.Kill() // not earlier, since Kill would wait for ever on a suspended process
	}
	return exited
}

// exitError describes how the process exited. Call it only after exited is closed.
func (c *child) exitError() error {
	return fmt.Errorf("it exited (%v)%s", c.cmd.ProcessState, c.output.stderrSummary())
}
