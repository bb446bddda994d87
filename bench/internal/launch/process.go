// Package launch starts a broker from a command, waits until it answers, and stops it again.
package launch

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/weirmq/weir/bench/internal/proc"
)

const (
	pollInterval = 20 * time.Millisecond
	// settleDelay is the wait after a broker first answers, so that the rest of its start is not measured.
	settleDelay = 300 * time.Millisecond
	// killDelay is the time between SIGTERM and SIGKILL.
	killDelay = 5 * time.Second
)

// Process is a broker that this package has started, in a process group of its own.
type Process struct {
	cmd    *exec.Cmd
	dir    string
	output tail
	ended  chan struct{}
}

// Start runs a command, on the given CPUs unless they are nil, and returns once the broker answers.
func Start(ctx context.Context, command Command, cpus proc.CPUs, probe Probe, timeout time.Duration) (*Process, error) {
	if err := command.Check(); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "weir-bench")
	if err != nil {
		return nil, err
	}
	p := &Process{dir: dir, ended: make(chan struct{})}
	p.cmd = exec.Command("/bin/sh", "-c", command.expand(dir))
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr, p.cmd.WaitDelay = &p.output, &p.output, proc.ChildAttributes(), settleDelay
	started := make(chan error)
	go p.run(cpus, started)
	if err := <-started; err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	if err := p.await(ctx, probe, timeout); err != nil {
		return nil, errors.Join(err, p.Stop())
	}
	return p, nil
}

// run starts the command and waits for it. It uses a locked thread, which ends when run does,
// because the child inherits the CPUs of the thread that starts it, and is killed when that thread ends.
func (p *Process) run(cpus proc.CPUs, started chan<- error) {
	runtime.LockOSThread()
	err := shareDescriptorLimit()
	if err == nil && cpus != nil {
		err = cpus.PinThread()
	}
	if err == nil {
		err = p.cmd.Start()
	}
	started <- err
	if err == nil {
		_ = p.cmd.Wait() // Ended reads the result from ProcessState
		close(p.ended)
	}
}

// shareDescriptorLimit passes this process's limit on open files, which Go has raised, on to its
// children. Go gives children the original limit, often 1,024, unless the program has set a limit itself.
func shareDescriptorLimit() error {
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	return syscall.Setrlimit(syscall.RLIMIT_NOFILE, &files)
}

func (p *Process) await(ctx context.Context, probe Probe, timeout time.Duration) error {
	for deadline := time.Now().Add(timeout); ; {
		err, pause := probe.CheckServing(ctx, max(time.Until(deadline), time.Second)), pollInterval
		if err == nil {
			pause = settleDelay
		}
		select {
		case <-p.ended:
			return fmt.Errorf("it did not start: %w", p.Ended())
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); err == nil || untrusted {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("it was not ready within %v: %w%s", timeout, err, p.output.quote())
		}
	}
}

// MeasurablePID returns the process id, or 0 where processes cannot be measured.
func (p *Process) MeasurablePID() int {
	if runtime.GOOS != "linux" {
		return 0
	}
	return p.cmd.Process.Pid
}

// Ended returns nil while the command is running. After that it returns an error that says how the
// command ended, with the end of its output.
func (p *Process) Ended() error {
	select {
	case <-p.ended:
	default:
		return nil
	}
	if p.cmd.ProcessState.Success() {
		return fmt.Errorf("its command ended, but must stay in the foreground%s", p.output.quote())
	}
	return fmt.Errorf("its command ended with %v%s", p.cmd.ProcessState, p.output.quote())
}

// Stop ends the process group, and removes the temporary folder.
func (p *Process) Stop() error {
	group := -p.cmd.Process.Pid
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		if p.gone() { // once a group has no member, its id may be reused
			break
		}
		err := syscall.Kill(group, signal)
		for deadline := time.Now().Add(killDelay); err == nil && !p.gone() && time.Now().Before(deadline); err = syscall.Kill(group, 0) {
			time.Sleep(pollInterval)
		}
		if err != nil {
			break
		}
	}
	return os.RemoveAll(p.dir)
}

// gone reports whether every process of the group has exited, even if some have not been reaped yet.
func (p *Process) gone() bool { return p.Ended() != nil && !proc.GroupRuns(p.cmd.Process.Pid) }

// tail keeps the end of a process's output.
type tail struct {
	mu   sync.Mutex
	text []byte
}

const tailSize = 2048

func (t *tail) Write(data []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, data...)
	t.text = t.text[max(len(t.text)-tailSize, 0):]
	return len(data), nil
}

func (t *tail) quote() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if text := strings.TrimSpace(string(t.text)); text != "" {
		return "; its output: " + text
	}
	return ""
}
