// Package scale holds the benchmarks that need more clients, sessions or data than sockets and
// minutes allow. They run the whole broker on the memory driver, with the clients in its process.
// docs/performance.md has the commands.
package scale
