package process

import "syscall"

// attributes gives a plugin a process group of its own, so that Ctrl-C reaches only the broker. It
// also makes the kernel kill the plugin when the broker dies.
func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
