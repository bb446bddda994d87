package dial

import (
	"errors"
	"io"
	"os"
	"syscall"
)

// ErrClosed replaces the various errors that mean that the broker has closed the connection.
var ErrClosed = errors.New("the broker closed the connection")

// Explain rewords an error from a connection for a user.
func Explain(err error) error {
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return ErrClosed
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errors.New("the broker does not answer")
	}
	return err
}
