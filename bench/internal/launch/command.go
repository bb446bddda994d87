package launch

import (
	"cmp"
	"errors"
	"net"
	"regexp"
	"strings"

	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/internal/dial"
)

// Command is a shell command that starts a broker, with the addresses at which the broker will listen.
type Command struct {
	Text    string
	Address dial.Address
	// TLSAddress is the broker's second address, or nil.
	TLSAddress *dial.Address
}

// Check returns an error if one of the addresses is in use, or if a placeholder has no value.
func (c Command) Check() error {
	if c.TLSAddress != nil {
		return cmp.Or(checkFree(c.Address), checkFree(*c.TLSAddress))
	}
	if strings.Contains(c.Text, "{tls-addr}") || strings.Contains(c.Text, "{tls-port}") {
		return errors.New("its command refers to a TLS address; give that as --tls-addr")
	}
	return checkFree(c.Address)
}

// simpleCommand matches a command that is one program with its arguments.
var simpleCommand = regexp.MustCompile(`^\s*[\w./~-]+(\s[^;&|\n]*)?$`)

// expand fills in the placeholders. If the command is simple, expand prefixes it with exec, so that
// the broker replaces the shell. The shell's memory is then not counted, and the broker dies if the
// generator is killed.
func (c Command) expand(dir string) string {
	command := c.Text
	if simpleCommand.MatchString(command) && !isBuiltin(strings.Fields(command)[0]) {
		command = "exec " + command
	}
	quote := report.ShellWord
	socket, host, port := parts(c.Address)
	values := []string{"{dir}", quote(dir), "{addr}", quote(socket), "{host}", quote(host), "{port}", quote(port)}
	if c.TLSAddress != nil {
		socket, _, port = parts(*c.TLSAddress)
		values = append(values, "{tls-addr}", quote(socket), "{tls-port}", quote(port))
	}
	return strings.NewReplacer(values...).Replace(command)
}

// parts splits an address. A Unix socket has no host or port.
func parts(address dial.Address) (socket, host, port string) {
	_, socket = address.Socket()
	host, port, _ = net.SplitHostPort(socket)
	return socket, host, port
}

func isBuiltin(word string) bool {
	return word == "exec" || word == "exit" || word == "eval" || word == "."
}
