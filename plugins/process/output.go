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

// maxLine is the length at which a line of output is cut for the broker's log.
const maxLine = 4 << 10

// output copies a process's standard output and standard error to the log, except for the handshake line.
type output struct {
	host      *plugins.Host
	handshake chan string
	pipes     []*os.File
	reading   sync.WaitGroup

	// Until close returns, only the goroutine that reads standard error may use these fields.
	crash string
	tail  []string
}

func newOutput(host *plugins.Host) *output {
	return &output{host: host, handshake: make(chan string, 1)}
}

var handshakeLine = regexp.MustCompile(`^\d+\|\d+\|[^|]*\|`)

// open creates the pipes, and returns their write ends for the process. The caller must close them.
func (o *output) open() (stdout, stderr *os.File, err error) {
	sawHandshake := false
	stdout, err = o.pipe(func(line string) {
		if !sawHandshake && handshakeLine.MatchString(line) {
			sawHandshake = true
			o.handshake <- line
			return
		}
		o.host.Log(hook.Info, line)
	})
	if err != nil {
		return nil, nil, err
	}
	if stderr, err = o.pipe(o.stderrLine); err != nil {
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
		l := &lineWriter{emit: emit}
		_, _ = io.Copy(l, r) // any error ends the output
		l.flush()
	})
	return w, nil
}

// close waits until the remaining output has been read. The deadline is needed because a daemon
// that the plugin started may have inherited the pipes, and keep them open.
func (o *output) close() {
	for _, r := range o.pipes {
		_ = r.SetReadDeadline(time.Now().Add(exitGrace))
	}
	o.reading.Wait()
}

func (o *output) logAt(level hook.Level) func(string) {
	return func(line string) { o.host.Log(level, line) }
}

// stderrLine logs a line of standard error, and remembers the lines that may explain a crash. Go
// prints the cause before the stack trace. Most other languages print it in the last lines.
func (o *output) stderrLine(line string) {
	o.host.Log(hook.Warn, line)
	if strings.HasPrefix(line, "panic: ") || strings.HasPrefix(line, "fatal error: ") {
		o.crash = line
	}
	o.tail = append(o.tail[max(len(o.tail)-2, 0):], line)
}

// stderrSummary returns the plugin's crash message or last lines, as a suffix for an error's text.
// Call it only after close.
func (o *output) stderrSummary() string {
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

// lineWriter passes each line that is written to it to emit, cut to maxLine bytes. It skips blank lines.
type lineWriter struct {
	emit func(string)
	line []byte
}

func (l *lineWriter) Write(b []byte) (int, error) {
	for part := range bytes.Lines(b) {
		l.line = append(l.line, part[:min(len(part), maxLine-len(l.line))]...)
		if part[len(part)-1] == '\n' {
			l.flush()
		}
	}
	return len(b), nil
}

func (l *lineWriter) flush() {
	if line := bytes.TrimRight(l.line, " \t\r\n"); len(line) > 0 {
		l.emit(string(line))
	}
	l.line = l.line[:0]
}
