package uring

const (
	// bufferSize is small because the kernel fills up to 33 buffers for one connection before it
	// turns to the next, and that much may have to be kept through a pause.
	bufferSize = 2 << 10
	// The kernel uses the buffers in turn, so all that it is given become resident.
	firstBuffers = 64
	maxBuffers   = 1024
)

// buffers is the memory into which a loop's multishot receives read. A buffer goes back as soon as
// its completion has been handled: no connection keeps one.
type buffers struct {
	entries  *[maxBuffers]bufferEntry
	memory   []byte
	inUse    uint16
	withheld []uint16
}

func (b *buffers) open(r *ring) error {
	const entrySize = 16
	entries, err := r.allocate(maxBuffers * entrySize)
	if err != nil {
		return err
	}
	if b.memory, err = r.allocate(maxBuffers * bufferSize); err != nil {
		return err
	}
	b.entries = view[[maxBuffers]bufferEntry](entries)
	b.grow()
	return r.registerBuffers(entries, maxBuffers)
}

// grow gives the kernel more buffers, up to the bound.
func (b *buffers) grow() {
	b.restore()
	for end := min(b.inUse+firstBuffers, maxBuffers); b.inUse < end; b.inUse++ {
		b.offer(b.inUse)
	}
}

func (b *buffers) bytes(id uint16) []byte {
	return b.memory[int(id)*bufferSize:][:bufferSize:bufferSize]
}

// giveBack keeps the buffer while reads are limited. A receive takes as many as it finds, and one that finds none gives way to direct reads.
func (b *buffers) giveBack(id uint16, limited bool) {
	if b.withheld = append(b.withheld, id); !limited {
		b.restore()
	}
}

func (b *buffers) restore() {
	for _, id := range b.withheld {
		b.offer(id)
	}
	b.withheld = b.withheld[:0]
}

// offer needs no barrier, since the kernel reads the entries on this thread.
func (b *buffers) offer(id uint16) {
	tail := &b.entries[0].tail
	e := &b.entries[*tail%maxBuffers]
	e.addr, e.len, e.id = address(b.bytes(id)), bufferSize, id
	*tail++
}
