// Package e2e has the end-to-end tests, which run the real weir binary through package weirtest.
// They are all in one package so that they share one build of the binary and of each plugin.
package e2e
