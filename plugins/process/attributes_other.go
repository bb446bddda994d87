//go:build !linux

package process

import "syscall"

// attributes gives a plugin a process group of its own, so that Ctrl-C reaches only the broker.
// If the broker dies, it is up to the plugin to exit at the end of its stream.
func attributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
