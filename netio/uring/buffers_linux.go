package uring

const (
	// bufferSize is small because the kernel fills up to 33 buffers for one connection before it
	// serves the next connection. All that input may have to be kept during a pause.
	bufferSize = 2 << 10
	// The kernel cycles through all the buffers that it is given, so all of them become resident. A
	// loop therefore starts with few buffers.
	firstBuffers = 64
	maxBuffers   = 1024
)

// buffers is the memory that a loop's multishot receives read into. A buffer is returned to the
// kernel as soon as its completion has been handled, so no connection keeps a buffer.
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

// grow gives the kernel more buffers, up to maxBuffers.
func (b *buffers) grow() {
	b.restore()
	for end := min(b.inUse+firstBuffers, maxBuffers); b.inUse < end; b.inUse++ {
		b.provide(b.inUse)
	}
}

func (b *buffers) bytes(id uint16) []byte {
	return b.memory[int(id)*bufferSize:][:bufferSize:bufferSize]
}

// giveBack returns a buffer to the kernel or, while reads are limited, withholds it. A multishot
// receive cannot be limited: it fills as many buffers as it finds. When it finds none, the
// connection switches to direct reads, which can be limited.
func (b *buffers) giveBack(id uint16, limited bool) {
	b.withheld = append(b.withheld, id)
	if !limited {
		b.restore()
	}
}

func (b *buffers) restore() {
	for _, id := range b.withheld {
		b.provide(id)
	}
	b.withheld = b.withheld[:0]
}

// provide adds a buffer to the kernel's ring. It needs no memory barrier, since the kernel reads
// the entries on this thread.
func (b *buffers) provide(id uint16) {
	tail := &b.entries[0].tail
	e := &b.entries[*tail%maxBuffers]
	e.addr, e.len, e.id = address(b.bytes(id)), bufferSize, id
	*tail++
}
