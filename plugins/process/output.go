package process

import (
	"bytes"
	"io"
	"os"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// maxLine is how much of a line the broker's log takes.
const maxLine = 4 << 10

// output takes what a process prints to the log, apart from its handshake.
type output struct {
	host      *plugins.Host
	handshake chan string
	pipes     []*os.File
	reading   sync.WaitGroup

	// These belong to the reader of standard error, until close returns.
	crash string
	tail  []string
}

func newOutput(host *plugins.Host) *output {
	return &output{host: host, handshake: make(chan string, 1)}
}

var handshakeLine = regexp.MustCompile(`^\d+\|\d+\|[^|]*\|`)

// open returns the ends for the process to write to, which the caller closes.
func (o *output) open() (stdout, stderr *os.File, err error) {
	greeted := false
	stdout, err = o.pipe(func(line string) {
		if !greeted && handshakeLine.MatchString(line) {
			greeted = true
			o.handshake <- line
			return
		}
		o.host.Log(hook.Info, line)
	})
	if err != nil {
		return nil, nil, err
	}
	if stderr, err = o.pipe(o.complaint); err != nil {
		stdout.Close()
		o.close()
		return nil, nil, err
	}
	return stdout, stderr, nil
}

func (o *output) pipe(emit func(string)) (*os.File, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	o.pipes = append(o.pipes, r)
	o.reading.Go(func() {
		defer r.Close()
		l := &lines{emit: emit}
		_, _ = io.Copy(l, r) // any error is the end
		l.flush()
	})
	return w, nil
}

// close reads what is left. The deadline is for a daemon that has inherited the pipes.
func (o *output) close() {
	for _, r := range o.pipes {
		_ = r.SetReadDeadline(time.Now().Add(grace))
	}
	o.reading.Wait()
}

func (o *output) logAt(level hook.Level) func(string) {
	return func(line string) { o.host.Log(level, line) }
}

// complaint takes a line of standard error. Go says why it crashed before its stack trace, and
// most other languages after it.
func (o *output) complaint(line string) {
	o.host.Log(hook.Warn, line)
	if strings.HasPrefix(line, "panic: ") || strings.HasPrefix(line, "fatal error: ") {
		o.crash = line
	}
	o.tail = append(o.tail[max(len(o.tail)-2, 0):], line)
}

// lastWords returns the end of an error's text, once the output is closed.
func (o *output) lastWords() string {
	words := o.crash
	if words == "" {
		words = strings.Join(o.tail, "\n")
	}
	if words == "" {
		return ""
	}
	return "; it said: " + oneLine(words[:min(len(words), 1024)])
}

func oneLine(s string) string {
	return strings.Join(strings.Fields(strings.ToValidUTF8(s, "\uFFFD")), " ")
}

// lines is a writer that emits each line that is not blank, cut to maxLine.
type lines struct {
	emit func(string)
	line []byte
}

func (l *lines) Write(b []byte) (int, error) {
	for part := range bytes.Lines(b) {
		l.line = append(l.line, part[:min(len(part), maxLine-len(l.line))]...)
		if part[len(part)-1] == '\n' {
			l.flush()
		}
	}
	return len(b), nil
}

func (l *lines) flush() {
	if line := bytes.TrimRight(l.line, " \t\r\n"); len(line) > 0 {
		l.emit(string(line))
	}
	l.line = l.line[:0]
}
