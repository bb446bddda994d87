package core

import "syscall"

// descriptors is how the process's limit on open files is shared out.
type descriptors struct {
	store, admin, sockets int
	// connections is below sockets, so that a client too many can still be told why.
	connections int
}

func shareDescriptors(loops int, clustered bool) (descriptors, error) {
	var rlimit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &rlimit); err != nil {
		return descriptors{}, err
	}
	others := 24 + 4*loops // logs, listeners, callers that are yet to be refused, and pollers
	if clustered {
		others += 64 // the routes and files of NATS
	}
	limit := int(min(rlimit.Cur, 1<<30))
	d := descriptors{store: min(max(limit/40, 80), 4096), admin: min(max(limit/256, 16), 128)}
	d.sockets = max(limit-d.store-d.admin-others, 2)
	d.connections = d.sockets - min(d.sockets/2, 32)
	return d, nil
}
