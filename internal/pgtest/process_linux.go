//go:build peers

package pgtest

import "syscall"

// processAttributes stops the server if the test's process ends without running its cleanups.
func processAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT}
}
