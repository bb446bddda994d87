package socket

import "golang.org/x/sys/unix"

const maxVectors = 64

// Size returns the number of bytes in bufs.
func Size(bufs [][]byte) (size int) {
	for _, b := range bufs {
		size += len(b)
	}
	return size
}

// Write writes as much of bufs as the socket takes, and reports whether the socket was full. If the
// connection is broken, Write discards the bytes and counts them as written.
func (w *Writer) Write(fd int, bufs [][]byte) (written int, full bool) {
	for len(bufs) > 0 {
		part := bufs[:min(len(bufs), maxVectors)]
		bufs = bufs[len(part):]
		size := Size(part)
		n := size
		if size > 0 {
			switch sent, errno := w.write(fd, part); errno {
			case 0:
				n = sent
			case unix.EAGAIN, unix.EINTR, unix.ENOBUFS, unix.ENOMEM:
				n = 0
			}
		}
		written += n
		if n < size {
			return written, true
		}
	}
	return written, false
}
