//go:build !linux

package process

import "syscall"

// attributes gives a plugin a process group of its own, so that Ctrl-C reaches only the broker. If
// the broker dies, the plugin must exit by itself when its stream ends.
func attributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
