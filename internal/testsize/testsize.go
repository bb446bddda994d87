// Package testsize makes the largest tests smaller under "go test -short". The race detector runs that way in
// "make race", because it makes a test several times slower. "make test" runs every test at its full size.
package testsize

import "testing"

// Scaled returns n, or n/10 under -short. A test passes it a size, such as its number of rounds or messages.
func Scaled(n int) int {
	if testing.Short() {
		return n / 10
	}
	return n
}

// FullOnly skips the test under -short. A slow test calls it if it cannot be made smaller, for
// example because it must fill a buffer.
func FullOnly(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test has no smaller size; it runs without -short")
	}
}
