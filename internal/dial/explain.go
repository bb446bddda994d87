package dial

import (
	"errors"
	"io"
	"os"
	"syscall"
)

// ErrClosed is any of the ways in which a broker's hanging up shows.
var ErrClosed = errors.New("the broker closed the connection")

// Explain puts an error from a connection into a user's words.
func Explain(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return ErrClosed
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errors.New("the broker does not answer")
	}
	return err
}
