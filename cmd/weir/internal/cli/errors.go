package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/termtext"
)

// PrintError prints an error as one line.
func PrintError(err error) {
	fmt.Fprintln(os.Stderr, "weir:", termtext.Sentence(OneLine(err)))
}

// OneLine returns the text of an error, with its lines joined by semicolons.
func OneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }

// ErrInterrupted is the error of a command that a signal has ended.
var ErrInterrupted = errors.New("interrupted")

// MayExist reports whether a file exists, or is in a folder that this user is not permitted to search.
func MayExist(path string) bool {
	_, err := os.Stat(path)
	return err == nil || errors.Is(err, fs.ErrPermission)
}

// SuggestSudo adds advice to a permission error, and returns any other error as it is.
func SuggestSudo(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this with sudo, or as the broker's user", err)
	}
	return err
}

// WithoutReasonCode removes the MQTT reason code from an error of package mqtt. The code means nothing in an error about
// a command line.
func WithoutReasonCode(err error) error {
	if codecErr, ok := errors.AsType[*mqtt.Error](err); ok {
		return errors.New(codecErr.Detail)
	}
	return err
}
