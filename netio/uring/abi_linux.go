package uring

// The parts of <linux/io_uring.h> that the driver uses.

const (
	setupCQSize       = 1 << 3
	setupSubmitAll    = 1 << 7
	setupTaskrunFlag  = 1 << 9
	setupSingleIssuer = 1 << 12
	setupDeferTaskrun = 1 << 13

	offsetRings = 0
	offsetSQEs  = 0x10000000

	enterGetEvents = 1 << 0

	sqOverflow = 1 << 1
	sqTaskrun  = 1 << 2

	registerBufferRing = 22

	sqeBufferSelect = 1 << 5
	sqeSkipSuccess  = 1 << 6

	pollMultishot    = 1 << 0 // in sqe.len
	acceptMultishot  = 1 << 0 // in sqe.ioprio
	receiveMultishot = 1 << 1 // in sqe.ioprio

	cqeBuffer      = 1 << 0
	cqeMore        = 1 << 1
	cqeBufferShift = 16
)

type opcode uint8

const (
	opPollAdd     opcode = 6
	opAccept      opcode = 13
	opAsyncCancel opcode = 14
	opSend        opcode = 26
	opRecv        opcode = 27
)

type params struct {
	sqEntries, cqEntries, flags uint32
	_                           [7]uint32
	sq                          struct {
		head, tail, _, _, flags, _, array uint32
		_                                 [3]uint32
	}
	cq struct {
		head, tail, _, _, _, cqes uint32
		_                         [4]uint32
	}
}

// sqe is a submission. Its buffer group is always 0.
type sqe struct {
	opcode  opcode
	flags   uint8
	ioprio  uint16
	fd      int32
	_       uint64
	addr    uint64
	len     uint32
	opFlags uint32
	tag     tag
	_       [3]uint64
}

// cqe is a completion.
type cqe struct {
	tag   tag
	res   int32
	flags uint32
}

// last reports whether the request has ended.
func (e cqe) last() bool { return e.flags&cqeMore == 0 }

type bufferRingParams struct {
	addr    uint64
	entries uint32
	_       [7]uint32
}

type bufferEntry struct {
	addr uint64
	len  uint32
	id   uint16
	tail uint16 // the ring's tail; valid only in the first entry
}
