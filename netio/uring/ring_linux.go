package uring

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"
)

// The sizes of the submission and completion queues are powers of two. Newer kernels count the
// queues against RLIMIT_MEMLOCK.
const (
	sqSize = 512
	cqSize = 4096
)

// ring is an io_uring. Only the thread that opened it may use it.
//
// With DEFER_TASKRUN, the kernel works on requests only while that thread is in io_uring_enter.
// Between two such calls, the kernel takes no bytes from a socket and touches no buffer.
type ring struct {
	fd       int
	mappings [][]byte

	sqHead, sqTail, sqFlags *atomic.Uint32
	cqHead, cqTail          *atomic.Uint32
	sqes                    *[sqSize]sqe
	cqes                    *[cqSize]cqe
	pushed                  uint32 // the submission queue's tail, which enter publishes to the kernel
}

func (r *ring) open() error {
	p := params{cqEntries: cqSize, flags: setupCQSize | setupSubmitAll | setupTaskrunFlag | setupSingleIssuer | setupDeferTaskrun}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, sqSize, uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return os.NewSyscallError("io_uring_setup", errno)
	}
	r.fd = int(fd)
	size := max(p.sq.array+sqSize*4, p.cq.cqes+uint32(unsafe.Sizeof(*r.cqes)))
	rings, ringsErr := r.mmap(r.fd, offsetRings, int(size), unix.MAP_SHARED)
	sqes, sqesErr := r.mmap(r.fd, offsetSQEs, int(unsafe.Sizeof(*r.sqes)), unix.MAP_SHARED)
	if err := errors.Join(ringsErr, sqesErr); err != nil {
		return errors.Join(err, r.close())
	}
	word := func(offset uint32) *atomic.Uint32 { return view[atomic.Uint32](rings[offset:]) }
	r.sqHead, r.sqTail, r.sqFlags = word(p.sq.head), word(p.sq.tail), word(p.sq.flags)
	r.cqHead, r.cqTail = word(p.cq.head), word(p.cq.tail)
	r.sqes, r.cqes = view[[sqSize]sqe](sqes), view[[cqSize]cqe](rings[p.cq.cqes:])
	order := view[[sqSize]uint32](rings[p.sq.array:])
	for i := range order {
		order[i] = uint32(i)
	}
	return nil
}

func view[T any](memory []byte) *T { return (*T)(unsafe.Pointer(&memory[0])) }

// address returns the address of memory, for the kernel. Use it only for memory that the ring has
// mapped, which the Go runtime neither moves nor frees.
func address(memory []byte) uint64 { return uint64(uintptr(unsafe.Pointer(&memory[0]))) }

func (r *ring) mmap(fd int, offset int64, size, flags int) ([]byte, error) {
	memory, err := unix.Mmap(fd, offset, size, unix.PROT_READ|unix.PROT_WRITE, flags)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	r.mappings = append(r.mappings, memory)
	return memory, nil
}

// allocate returns memory that lasts as long as the ring. A page is resident once it has been used.
func (r *ring) allocate(size int) ([]byte, error) {
	memory, err := r.mmap(-1, 0, size, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err == nil {
		_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // fails where there are no huge pages
	}
	return memory, err
}

func (r *ring) registerBuffers(entries []byte, count uint32) error {
	p := bufferRingParams{addr: address(entries), entries: count}
	if _, _, errno := unix.Syscall6(unix.SYS_IO_URING_REGISTER, uintptr(r.fd), registerBufferRing, uintptr(unsafe.Pointer(&p)), 1, 0, 0); errno != 0 {
		return os.NewSyscallError("io_uring_register", errno)
	}
	return nil
}

// close closes the ring and unmaps its memory. Every request that uses that memory must have ended.
func (r *ring) close() error {
	err := unix.Close(r.fd)
	for _, memory := range r.mappings {
		err = errors.Join(err, unix.Munmap(memory))
	}
	return err
}

// push queues a request. If the queue is full, push first submits the queued requests.
func (r *ring) push(e sqe) {
	if r.unsubmitted() == sqSize {
		r.submit(0)
	}
	r.sqes[r.pushed%sqSize] = e
	r.pushed++
}

func (r *ring) poll(t tag, fd int32, events, flags uint32) {
	if cpu.IsBigEndian {
		events <<= 16 // the field was once 16 bits wide
	}
	r.push(sqe{opcode: opPollAdd, fd: fd, opFlags: events, len: flags, tag: t})
}

// cancel asks the kernel to end a request. The request's last completion confirms that it has ended.
func (r *ring) cancel(t tag) {
	r.push(sqe{opcode: opAsyncCancel, flags: sqeSkipSuccess, addr: uint64(t), tag: tag(cancelling)})
}

func (r *ring) unsubmitted() uint32 { return r.pushed - r.sqHead.Load() }

// pending reports whether the kernel has work to do, or completions for which there was no room.
func (r *ring) pending() bool { return r.sqFlags.Load()&(sqTaskrun|sqOverflow) != 0 }

func (r *ring) overflowed() bool { return r.sqFlags.Load()&sqOverflow != 0 }

// enter calls io_uring_enter without waiting, so it can skip the Go scheduler's bookkeeping.
func (r *ring) enter(flags uintptr) unix.Errno {
	r.sqTail.Store(r.pushed)
	_, _, errno := syscall.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(r.unsubmitted()), 0, flags, 0, 0)
	return errno
}

// submit submits every queued request. With enterGetEvents, it also makes the kernel do its pending work.
func (r *ring) submit(flags uintptr) {
	for check(r.enter(flags)); r.unsubmitted() > 0; check(r.enter(flags)) {
		time.Sleep(time.Millisecond) // the kernel is short of memory
	}
}

// check panics on an error of io_uring_enter, unless the error is temporary.
func check(errno unix.Errno) {
	switch errno {
	case 0, unix.EINTR, unix.EAGAIN, unix.EBUSY, unix.ENOMEM, unix.ETIME:
	default: // a bad argument, or completions were lost: the loop's connections would hang
		panic(fmt.Errorf("uring: io_uring_enter: %w", errno))
	}
}

// completed reports whether the completion queue has entries.
func (r *ring) completed() bool { return r.cqHead.Load() != r.cqTail.Load() }

// reap calls complete for every entry in the completion queue, and returns the number of entries.
func (r *ring) reap(complete func(cqe)) (n int) {
	for r.completed() {
		head, tail := r.cqHead.Load(), r.cqTail.Load()
		for n += int(tail - head); head != tail; head++ {
			complete(r.cqes[head%cqSize])
		}
		r.cqHead.Store(head)
	}
	return n
}
