// Command weir is the Weir MQTT broker and its tools.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/cmd/weir/internal/authcmd"
	"github.com/weirmq/weir/cmd/weir/internal/benchcmd"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/cmd/weir/internal/doctor"
	"github.com/weirmq/weir/cmd/weir/internal/manual"
	"github.com/weirmq/weir/cmd/weir/internal/opscmd"
	"github.com/weirmq/weir/cmd/weir/internal/plugincmd"
	"github.com/weirmq/weir/cmd/weir/internal/pubsubcmd"
	"github.com/weirmq/weir/cmd/weir/internal/servecmd"
)

type commands struct {
	Serve   servecmd.Serve  `cmd:"" group:"Run a broker" help:"Run the broker."`
	Config  servecmd.Config `cmd:"" group:"Run a broker" help:"Check the settings."`
	Doctor  doctor.Command  `cmd:"" group:"Run a broker" help:"Check this machine's limits against a number of connections."`
	Version versionCommand  `cmd:"" group:"Run a broker" help:"Print the version."`

	Status     opscmd.Status     `cmd:"" group:"Operate it" help:"Show a running broker's state and counts."`
	Clients    opscmd.Clients    `cmd:"" group:"Operate it" help:"List clients and sessions, or show one in detail."`
	Kick       opscmd.Kick       `cmd:"" group:"Operate it" help:"Disconnect a client, or delete its session."`
	Connectors opscmd.Connectors `cmd:"" group:"Operate it" help:"Show bridges and sinks, and handle their parked messages."`
	Trace      opscmd.Trace      `cmd:"" group:"Operate it" help:"Follow each decision about a client or a topic."`
	Reload     opscmd.Reload     `cmd:"" group:"Operate it" help:"Have the broker read its certificates, connectors, plugins, password and ACL files again."`
	Backup     opscmd.Backup     `cmd:"" group:"Operate it" help:"Save a running broker's sessions and messages to a file."`
	Restore    opscmd.Restore    `cmd:"" group:"Operate it" help:"Make a data folder from a backup, while no broker uses it."`
	Store      opscmd.Store      `cmd:"" group:"Operate it" help:"Check a data folder, while no broker uses it."`

	Passwd authcmd.Passwd    `cmd:"" group:"Control access" help:"Add, change or delete a user in a password file."`
	ACL    authcmd.ACL       `cmd:"" group:"Control access" name:"acl" help:"Try out an ACL file."`
	Plugin plugincmd.Command `cmd:"" group:"Control access" help:"Write, test and inspect plugins."`

	Pub   pubsubcmd.Pub    `cmd:"" group:"Be a client" help:"Publish a message to any MQTT broker."`
	Sub   pubsubcmd.Sub    `cmd:"" group:"Be a client" help:"Subscribe at any MQTT broker, and print its messages."`
	Bench benchcmd.Command `cmd:"" group:"Be a client" help:"Measure any MQTT broker."`

	Completion manual.Completion `cmd:"" group:"Get help" help:"Print the completions for bash, zsh or fish."`
	Man        manual.Man        `cmd:"" group:"Get help" help:"Print the man page."`
}

func newParser(c *commands) *kong.Kong {
	return kong.Must(c, kong.Name("weir"), kong.Description("Weir is an MQTT broker."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}))
}

func main() { os.Exit(run(os.Args[1:])) }

func run(args []string) (status int) {
	if len(args) == 0 {
		args = []string{"--help"}
	}
	// Templates and unit files often leave a variable empty, so an empty WEIR_* variable counts as unset.
	for _, variable := range os.Environ() {
		if name, value, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "WEIR_") && value == "" {
			_ = os.Unsetenv(name) // it cannot fail on Unix
		}
	}
	printError := cli.PrintError
	if args[0] == "serve" {
		printError = servecmd.PrintError
	}
	parsed, err := newParser(new(commands)).Parse(pubsubcmd.RewriteArgs(args))
	if err != nil {
		command := "weir"
		if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && parseErr.Context.Selected() != nil {
			command = parseErr.Context.Selected().FullPath()
		}
		printError(fmt.Errorf("%w (see %s --help)", err, command))
		return 2
	}
	warnOfMisspelledVariables(parsed)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	parsed.BindTo(ctx, (*context.Context)(nil))
	parsed.Bind(cli.Version(currentVersion()))
	if err := parsed.Run(); err != nil {
		printError(err)
		return 1
	}
	return 0
}

// warnOfMisspelledVariables warns of each unknown variable that resembles one which the selected command reads.
func warnOfMisspelledVariables(parsed *kong.Context) {
	// These commands warn of all unknown variables themselves, in the format of their log.
	if command := parsed.Command(); command == "serve" || strings.HasPrefix(command, "config check") {
		return
	}
	var read []string
	for _, flag := range parsed.Flags() {
		read = append(read, flag.Envs...)
		// The token itself has no flag, since other users could read it from the command line. A command reads the
		// token's variable if it also accepts the token in a file.
		if flag.Name == "token-file" {
			read = append(read, config.AdminTokenVariable)
		}
	}
	for _, v := range config.UnknownVariables(parsed.Model.Node, os.Environ()) {
		if slices.Contains(read, v.Nearest) {
			cli.PrintError(errors.New(v.String()))
		}
	}
}
