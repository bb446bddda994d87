// Some authorities, and the factory certificates of some devices, have negative serial numbers. RFC 5280, section
// 4.1.2.2, asks that they be handled gracefully, and OpenSSL accepts them.
//go:debug x509negativeserial=1

package main
