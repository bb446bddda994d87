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

// child is a plugin's process, from its start to its burial. One goroutine drives it.
type child struct {
	path   string
	output *output
	cmd    *exec.Cmd // nil until it has started
	// exited is closed once the process has been reaped, and its output read.
	exited chan struct{}

	client *plugin.Client
	// link lasts as long as the connection may.
	link   context.Context
	hangUp context.CancelFunc
}

func newChild(path string, host *plugins.Host) *child {
	return &child{path: path, output: newOutput(host), exited: make(chan struct{})}
}

// inherited reports whether a plugin gets a variable of the broker's. The rest may hold secrets.
func inherited(variable string) bool {
	name, _, _ := strings.Cut(variable, "=")
	return strings.HasPrefix(name, "LC_") ||
		slices.Contains([]string{"PATH", "HOME", "USER", "LOGNAME", "TMPDIR", "TZ", "LANG", "SSL_CERT_FILE", "SSL_CERT_DIR"}, name)
}

// spawn starts the process, with env added to what it inherits.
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
		// The signal for the parent's death comes when this thread ends, so nobody else may end it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		stdout.Close()
		stderr.Close()
		if started <- err; err == nil {
			_ = cmd.Wait() // epitaph reads the status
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

// killGroup ends whatever the plugin has started and left behind.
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

// kill returns once the process is gone.
func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	<-c.exited
}

// stop waits for the process to exit, and reports whether it did; if not, it is killed.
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
		c.hangUp()
		c.client.Kill() // only now, since it would wait for ever on a stopped process
	}
	return exited
}

// epitaph says how a process that has exited ended.
func (c *child) epitaph() error {
	return fmt.Errorf("it exited (%v)%s", c.cmd.ProcessState, c.output.lastWords())
}
