package core

import "syscall"

// descriptorLimits divides the process's limit on open files between their uses.
type descriptorLimits struct {
	store, admin, sockets int
	// connections is lower than sockets, so that a client over the limit can still be accepted and told why it is refused.
	connections int
}

func divideDescriptors(loops int, clustered bool) (descriptorLimits, error) {
	var rlimit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &rlimit); err != nil {
		return descriptorLimits{}, err
	}
	others := 24 + 4*loops // logs, listeners, pollers, and connections that are about to be refused
	if clustered {
		others += 64 // the routes and files of NATS
	}
	limit := int(min(rlimit.Cur, 1<<30))
	d := descriptorLimits{store: min(max(limit/40, 80), 4096), admin: min(max(limit/256, 16), 128)}
	d.sockets = max(limit-d.store-d.admin-others, 2)
	d.connections = d.sockets - min(d.sockets/2, 32)
	return d, nil
}
