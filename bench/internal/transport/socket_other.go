//go:build !linux

package transport

import "sync"

func newPlainLoop(t *Target, mu *sync.Mutex, slots int) (Loop, error) {
	return newStreamLoop(t, mu, slots), nil
}

func newTLSLoop(t *Target, mu *sync.Mutex, slots int) (Loop, error) {
	return newStreamLoop(t, mu, slots), nil
}

func sharePorts(int) {}

func localPorts() int { return 0 }
