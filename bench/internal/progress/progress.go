// Package progress shows how a run is going. On a terminal it updates one line in place. Anywhere
// else it writes an occasional new line.
package progress

import (
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"

	"github.com/weirmq/weir/internal/termtext"
)

const liveInterval, plainInterval = 200 * time.Millisecond, 10 * time.Second

// Line writes progress reports. It is not safe for concurrent use.
type Line struct {
	// Title comes before every status.
	Title string

	to       io.Writer
	terminal *os.File // nil unless to is a terminal
	shown    time.Time
	live     bool // a status is on the screen
}

// New returns a Line that writes to w. If w is nil, the output is discarded.
func New(w io.Writer) *Line {
	l := &Line{to: w, shown: time.Now()}
	if w == nil {
		l.to = io.Discard
	}
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb" {
		l.terminal = f
	}
	return l
}

// Show shows the current status, unless a status was shown very recently.
func (l *Line) Show(status string) {
	switch since := time.Since(l.shown); {
	case l.terminal != nil && (since >= liveInterval || !l.live):
		text := []rune(termtext.Sentence(l.Title + ": " + status))
		if width, _, err := term.GetSize(int(l.terminal.Fd())); err == nil && width > 0 {
			text = text[:min(len(text), width-1)] // a line that wraps cannot be rewritten
		}
		fmt.Fprint(l.to, "\r", string(text), "\x1b[K")
		l.shown, l.live = time.Now(), true
	case since >= plainInterval:
		l.Keep(status)
	}
}

// Keep writes a line that later statuses do not overwrite.
func (l *Line) Keep(text string) {
	l.Clear()
	fmt.Fprintln(l.to, termtext.Sentence(l.Title+": "+text))
	l.shown = time.Now()
}

// Clear takes the status off the screen.
func (l *Line) Clear() {
	if l.live {
		fmt.Fprint(l.to, "\r\x1b[K")
		l.live = false
	}
}
