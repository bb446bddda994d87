// Package connector runs bridges and sinks. Each is a durable consumer of a broker, and uses only the embedding API.
//
// The kinds of connector are in the packages below this one, so that a program links only those that it imports.
package connector
