// Package borrow converts between bytes and strings without a copy. The result shares its memory with the
// argument: it is valid only while the bytes do not change, and must never be written to.
package borrow

import "unsafe"

// String returns b as a string.
func String(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// Bytes returns s as bytes.
func Bytes(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }
