// Package mqtt encodes and decodes the packets of MQTT 3.1, 3.1.1 and 5.
//
// Decoding is strict, and does not copy: a decoded packet's byte slices point into the input, and
// are valid as long as the input is. Every decoding error is an [*Error], which carries the reason
// code to answer with.
//
// Encoding appends to a slice and does not validate its input: the caller must keep each string or
// binary field within 65,535 bytes.
//
// Clause numbers in comments are those of MQTT 5 unless another version is named.
package mqtt
