package launch

import (
	"net"
	"regexp"
	"strings"

	"github.com/weirmq/weir/bench/internal/report"
	"github.com/weirmq/weir/internal/dial"
)

// simpleCommand is one program with its arguments.
var simpleCommand = regexp.MustCompile(`^\s*[\w./~-]+(\s[^;&|\n]*)?$`)

// expand fills in the placeholders. Where it can, it has the broker take the shell's place, so
// that the shell's memory is not counted and the broker cannot outlive a generator that is killed.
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
