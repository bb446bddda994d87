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

func OneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }

var ErrInterrupted = errors.New("interrupted")

// MayExist is also true of a file in a folder that is closed to this user.
func MayExist(path string) bool {
	_, err := os.Stat(path)
	return err == nil || errors.Is(err, fs.ErrPermission)
}

func SuggestSudo(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this with sudo, or as the broker's user", err)
	}
	return err
}

// WithoutReasonCode leaves the reason code out of the codec's complaint about a command line.
func WithoutReasonCode(err error) error {
	if codecErr, ok := errors.AsType[*mqtt.Error](err); ok {
		return errors.New(codecErr.Detail)
	}
	return err
}
