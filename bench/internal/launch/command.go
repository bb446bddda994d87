package launch

import (
	"net"
	"regexp"
	"strings"

	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/internal/dial"
)

// simpleCommand matches a command that is one program with its arguments.
var simpleCommand = regexp.MustCompile(`^\s*[\w./~-]+(\s[^;&|\n]*)?$`)

// expand fills in the placeholders. If the command is simple, expand prefixes it with exec, so that
// the broker replaces the shell. The shell's memory is then not counted, and the broker dies if the
// generator is killed.
func expand(command, dir string, address dial.Address) string {
	_, socket := address.Socket()
	host, port, _ := net.SplitHostPort(socket)
	if simpleCommand.MatchString(command) && !isBuiltin(strings.Fields(command)[0]) {
		command = "exec " + command
	}
	quote := report.ShellWord
	return strings.NewReplacer("{dir}", quote(dir), "{addr}", quote(socket), "{host}", quote(host), "{port}", quote(port)).Replace(command)
}

func isBuiltin(word string) bool {
	return word == "exec" || word == "exit" || word == "eval" || word == "."
}
