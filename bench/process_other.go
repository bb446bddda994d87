//go:build !linux

package bench

import "errors"

func (process) read() (usage, error) { return usage{}, errors.New("measuring a process needs Linux") }
