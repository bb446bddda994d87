// Package uring is a driver for Linux 6.1 and later: one io_uring a loop, through plain system calls.
//
// A loop learns of input through multishot receives into buffers that its connections share, and
// hands all the small writes of a turn to the kernel in one system call. Streams, which gain
// nothing from that, are read and written directly.
package uring

import "github.com/weirmq/weir/netio"

// New starts a driver with the given number of event loops. Where io_uring is missing or forbidden,
// as in many containers, the error says why.
func New(loops int) (netio.Driver, error) { return newDriver(loops) }
