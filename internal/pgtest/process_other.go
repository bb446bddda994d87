//go:build peers && !linux

package pgtest

import "syscall"

// processAttributes has nothing to set, since only Linux can signal a process when its parent ends.
func processAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{} }
