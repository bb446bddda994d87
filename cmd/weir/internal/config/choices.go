package config

import (
	"log/slog"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

// These settings each take one of a few words.
type (
	ioDriver        string
	logFormat       string
	fullPolicy      string
	conflictPolicy  string
	characterPolicy string
	logLevel        slog.Level
)

func (d *ioDriver) UnmarshalText(text []byte) error  { return cli.Choose(d, text, "netpoll", "uring") }
func (f *logFormat) UnmarshalText(text []byte) error { return cli.Choose(f, text, "text", "json") }
func (p *fullPolicy) UnmarshalText(text []byte) error {
	return cli.Choose(p, text, "drop-oldest", "refuse")
}

func (p *conflictPolicy) UnmarshalText(text []byte) error {
	return cli.Choose(p, text, "refuse", "replace")
}

func (p *characterPolicy) UnmarshalText(text []byte) error {
	return cli.Choose(p, text, "allow", "refuse")
}

func (l *logLevel) UnmarshalText(text []byte) error {
	var name string
	if err := cli.Choose(&name, text, "debug", "info", "warn", "error"); err != nil {
		return err
	}
	return (*slog.Level)(l).UnmarshalText([]byte(name))
}
