package bench

import "time"

// process is the broker's process id, or 0 if it is not measured.
type process int

type usage struct {
	cpu      time.Duration // user and system, of all threads
	resident int64
}

func (p process) usage() (usage, error) {
	if p == 0 {
		return usage{}, nil
	}
	return p.read()
}
