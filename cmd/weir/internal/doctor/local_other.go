//go:build !linux

package doctor

import (
	"errors"
	"runtime"
)

// Local fails, since the limits that are checked are those of Linux.
func Local() (Machine, error) {
	return Machine{}, errors.New("doctor is for Linux, and this is " + runtime.GOOS + "; run it on the machine that will serve")
}
