// Package scale holds the benchmarks that need more clients, sessions or data than is practical
// with real sockets. They run the whole broker on the memory driver, with the clients in the same
// process. docs/performance.md has the commands.
package scale
