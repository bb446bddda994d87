// Package mqtt encodes and decodes the packets of MQTT 3.1, 3.1.1 and 5.
//
// Decoding is strict and in place: a decoded packet's byte slices point into the
// input, and are valid for as long as it is. Every decoding error is an [*Error]
// that carries the reason code to answer with.
//
// Encoding appends to a slice and trusts its input: a string or binary field must
// be no longer than 65,535 bytes.
//
// Clause numbers in comments are those of MQTT 5 unless another version is named.
package mqtt
