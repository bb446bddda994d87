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

	"github.com/weirmq/weir/internal/termtext"
)

type commands struct {
	Serve   serveCommand   `cmd:"" group:"Run a broker" help:"Run the broker."`
	Config  configCommand  `cmd:"" group:"Run a broker" help:"Check the settings."`
	Doctor  doctorCommand  `cmd:"" group:"Run a broker" help:"Check this machine's limits against a number of connections."`
	Version versionCommand `cmd:"" group:"Run a broker" help:"Print the version."`

	Status  statusCommand  `cmd:"" group:"Operate it" help:"Show a running broker's state and counts."`
	Clients clientsCommand `cmd:"" group:"Operate it" help:"List clients and sessions, or show one in detail."`
	Kick    kickCommand    `cmd:"" group:"Operate it" help:"Disconnect a client, or delete its session."`
	Trace   traceCommand   `cmd:"" group:"Operate it" help:"Follow each decision about a client or a topic."`
	Reload  reloadCommand  `cmd:"" group:"Operate it" help:"Have the broker read its certificates, plugins, password and ACL files again."`
	Backup  backupCommand  `cmd:"" group:"Operate it" help:"Save a running broker's sessions and messages to a file."`
	Restore restoreCommand `cmd:"" group:"Operate it" help:"Make a data folder from a backup, while no broker uses it."`
	Store   storeCommand   `cmd:"" group:"Operate it" help:"Check a data folder, while no broker uses it."`

	Passwd passwdCommand `cmd:"" group:"Control access" help:"Add, change or delete a user in a password file."`
	ACL    aclCommand    `cmd:"" group:"Control access" name:"acl" help:"Try out an ACL file."`
	Plugin pluginCommand `cmd:"" group:"Control access" help:"Write, test and inspect plugins."`

	Pub   pubCommand   `cmd:"" group:"Be a client" help:"Publish a message to any MQTT broker."`
	Sub   subCommand   `cmd:"" group:"Be a client" help:"Subscribe at any MQTT broker, and print its messages."`
	Bench benchCommand `cmd:"" group:"Be a client" help:"Measure any MQTT broker."`
}

func newParser(c *commands) *kong.Kong {
	return kong.Must(c, kong.Name("weir"), kong.Description("Weir is an MQTT broker."), kong.ConfigureHelp(kong.HelpOptions{Compact: true}))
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
	parsed, err := newParser(new(commands)).Parse(rewriteArgs(args))
	if err != nil {
		command := "weir"
		if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && parseErr.Context.Selected() != nil {
			command = parseErr.Context.Selected().FullPath()
		}
		printError(fmt.Errorf("%w (see %s --help)", err, command))
		return 2
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	parsed.BindTo(ctx, (*context.Context)(nil))
	if err := parsed.Run(); err != nil {
		printError(err)
		return 1
	}
	return 0
}

// printError prints an error as one line.
func printError(err error) {
	fmt.Fprintln(os.Stderr, "weir:", termtext.Sentence(oneLine(err)))
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }
