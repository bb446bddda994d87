package core

import "syscall"

// descriptors is how the process's limit on open files is shared out.
type descriptors struct {
	store, admin, sockets int
	// connections is below sockets, so that a client too many can still be told why.
	connections int
}

func shareDescriptors() (descriptors, error) {
	var rlimit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &rlimit); err != nil {
		return descriptors{}, err
	}
	const others = 16 // logs, listeners, pollers
	limit := int(min(rlimit.Cur, 1<<30))
	d := descriptors{store: min(max(limit/40, 80), 4096), admin: min(max(limit/256, 16), 128)}
	d.sockets = max(limit-d.store-d.admin-others, 2)
	d.connections = d.sockets - min(d.sockets/2, 32)
	return d, nil
}
