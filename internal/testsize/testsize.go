// Package testsize makes the largest tests smaller under "go test -short". The race detector runs that way in
// "make race", because it makes a test several times slower. "make test" runs every test at its full size.
package testsize

import "testing"

// Scaled returns a test's number of rounds, messages or bytes: n, or a tenth of it under -short.
func Scaled(n int) int {
	if testing.Short() {
		return n / 10
	}
	return n
}

// FullOnly skips a test under -short. It is for a slow test that would prove nothing at a smaller size.
func FullOnly(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test has no smaller size; it runs without -short")
	}
}
