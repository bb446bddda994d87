// Package uring is a driver for Linux 6.1 and later. Each event loop has one io_uring, which it
// uses through plain system calls.
//
// A loop gets input from multishot receives, into buffers that its connections share. It submits
// all the small writes of one iteration in a single system call. Bulk transfers gain nothing from
// either, and are read and written directly.
//
// README.md in this folder describes how the driver handles each case, and how much memory it uses.
package uring

import "github.com/weirmq/weir/netio"

// New starts a driver with the given number of event loops. Where io_uring is missing or forbidden,
// as in many containers, the error says why.
func New(loops int) (netio.Driver, error) { return newDriver(loops) }
