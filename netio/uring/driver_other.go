//go:build !linux

package uring

import (
	"errors"
	"runtime"

	"github.com/weirmq/weir/netio"
)

func newDriver(int) (netio.Driver, error) {
	return nil, errors.New("io_uring needs Linux, and this is " + runtime.GOOS)
}
