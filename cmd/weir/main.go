// Command weir is the Weir MQTT broker and its tools.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"
)

type commands struct {
	Serve   serveCommand   `cmd:"" help:"Run the broker."`
	Passwd  passwdCommand  `cmd:"" help:"Add, change or delete a user in a password file."`
	ACL     aclCommand     `cmd:"" name:"acl" help:"Try out an ACL file."`
	Plugin  pluginCommand  `cmd:"" help:"Write, test and inspect plugins."`
	Bench   benchCommand   `cmd:"" help:"Measure any MQTT broker."`
	Version versionCommand `cmd:"" help:"Print the version."`
}

func newParser(c *commands) *kong.Kong {
	return kong.Must(c, kong.Name("weir"), kong.Description("Weir is an MQTT broker."))
}

func main() { os.Exit(run(os.Args[1:])) }

func run(args []string) (status int) {
	if len(args) == 0 {
		args = []string{"--help"}
	}
	for _, variable := range os.Environ() { // templates and unit files leave empty what they do not set
		if name, value, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "WEIR_") && value == "" {
			_ = os.Unsetenv(name) // which cannot fail on Unix
		}
	}
	parsed, err := newParser(new(commands)).Parse(args)
	if err != nil {
		command := "weir"
		if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && parseErr.Context.Selected() != nil {
			command = parseErr.Context.Selected().FullPath()
		}
		complain(fmt.Errorf("%w (see %s --help)", err, command))
		return 2
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	parsed.BindTo(ctx, (*context.Context)(nil))
	if err := parsed.Run(); err != nil {
		complain(err)
		return 1
	}
	return 0
}

// complain prints an error as one line.
func complain(err error) {
	fmt.Fprintln(os.Stderr, "weir:", strings.ReplaceAll(err.Error(), "\n", "; "))
}
