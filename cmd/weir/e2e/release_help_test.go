//go:build release

package e2e

import (
	"io/fs"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// This file finds out which commands, flags and values a binary has, from its help, its errors and its source.

// commandHelp is what "weir COMMAND --help" says.
type commandHelp struct {
	words     []string // such as config, check
	usage     []string // the words of the usage line after the command
	arguments []string // the help text of each argument
	flags     []flagHelp
}

type flagHelp struct {
	name, short, variable, text string
	negatable                   bool
	// placeholder is the default, or a word such as FILE. It is empty for a flag that takes no value.
	placeholder string
}

var (
	commandLine  = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*(?: [a-z][a-z-]*)*)  `)
	argumentLine = regexp.MustCompile(`(?m)^  \[?<\S+(?: \.\.\.\]?)?  +(.*)$`)
	flagLine     = regexp.MustCompile(`(?m)^ +(?:(-\w), )?--(\[no-\])?([\w-]+)(?:=(\S+))?  +(.*?)(?: \(\$(\w+)\))?\.?$`)
)

// commandsOf returns the commands that "weir --help" lists.
func commandsOf(t *testing.T, binary string) (commands []string) {
	t.Helper()
	for _, m := range commandLine.FindAllStringSubmatch(mustRunVersion(t, binary, "--help"), -1) {
		commands = append(commands, m[1])
	}
	if !slices.Contains(commands, "serve") {
		t.Fatalf("the test cannot read the help of %s: it found the commands %q", binary, commands)
	}
	return commands
}

func helpOf(t *testing.T, binary, command string) commandHelp {
	t.Helper()
	h := commandHelp{words: strings.Fields(command)}
	text := mustRunVersion(t, binary, h.with("--help")...)
	firstLine, _, _ := strings.Cut(text, "\n")
	usage, ok := strings.CutPrefix(firstLine, "Usage: weir "+command)
	if !ok {
		t.Fatalf("the help of weir %s begins with %q", command, firstLine)
	}
	h.usage = strings.Fields(usage)
	for _, m := range argumentLine.FindAllStringSubmatch(text, -1) {
		h.arguments = append(h.arguments, strings.TrimSuffix(m[1], "."))
	}
	_, flags, _ := strings.Cut(text, "\nFlags:\n") // the examples above that line have flags too
	for _, m := range flagLine.FindAllStringSubmatch(flags, -1) {
		h.flags = append(h.flags, flagHelp{
			short: m[1], negatable: m[2] != "", name: m[3], placeholder: m[4], text: m[5], variable: m[6],
		})
	}
	if lines := regexp.MustCompile(`(?m)^ +-`).FindAllString(flags, -1); len(lines) != len(h.flags) {
		t.Fatalf("the test can read only %d of the %d flags in:\n%s", len(h.flags), len(lines), text)
	}
	return h
}

// with returns the command's words followed by args.
func (h commandHelp) with(args ...string) []string { return slices.Concat(h.words, args) }

// required returns the flags that the command cannot do without, and the number of such arguments.
func (h commandHelp) required() (flags []string, arguments int) {
	for _, word := range h.usage {
		if name, _, _ := strings.Cut(word, "="); strings.HasPrefix(name, "--") {
			flags = append(flags, name)
		} else if strings.HasPrefix(word, "<") {
			arguments++
		}
	}
	return flags, arguments
}

// probeValue is valid as a number, a size, a duration and text. It is not among the choices of any flag, so a flag
// with choices refuses it, and the error lists the choices.
const probeValue = "9"

// choiceList matches the two forms of that error: weir's own, and the one that kong makes from an enum tag.
var choiceList = regexp.MustCompile(`(?m)(?:is not one of:|must be one of) (.*?)(?: but got .*| \(see .*)?$`)

// choicesIn returns the choices that an error lists.
func choicesIn(output string) []string {
	m := choiceList.FindStringSubmatch(output)
	if m == nil {
		return nil
	}
	return strings.FieldsFunc(m[1], func(r rune) bool { return strings.ContainsRune(`", `, r) })
}

// acceptedValues returns, by flag name, values that the binary parses: all choices, or probeValue and the default.
func (h commandHelp) acceptedValues(t *testing.T, binary string) map[string][]string {
	t.Helper()
	values := map[string][]string{}
	for _, f := range h.flags {
		if regexp.MustCompile(`^["0-9a-z]`).MatchString(f.placeholder) { // a default, since other placeholders are in capitals
			values[f.name] = []string{probeValue, strings.Trim(f.placeholder, `"`)}
		} else if f.placeholder != "" {
			values[f.name] = []string{probeValue}
		}
	}
	// With --help, a command parses its flags and does nothing else. Each run finds one more flag that has choices.
	for {
		args := h.with("--help")
		for name, list := range values {
			for _, value := range list {
				args = append(args, "--"+name+"="+value)
			}
		}
		output, ok := runVersion(t, binary, args...)
		if ok {
			return values
		}
		name, _, _ := strings.Cut(strings.TrimPrefix(output, "weir: --"), ":")
		if choicesIn(output) == nil || !slices.Contains(values[name], probeValue) {
			t.Fatalf("the test finds no value for a flag of weir %s: %s", h.words, output)
		}
		values[name] = choicesIn(output)
	}
}

// flagTags returns the struct tags that declare the release's flags and arguments, by their help text without the
// full stop. Only the tags tell a flag's aliases, and whether kong checks its value against an enum.
func (r release) flagTags(t *testing.T) map[string]reflect.StructTag {
	t.Helper()
	tags, source := map[string]reflect.StructTag{}, os.DirFS(r.dir+"/src/cmd/weir")
	tagPattern := regexp.MustCompile("`([^`\n]*\\b(?:aliases|enum):\"[^`\n]*)`")
	Must(t, fs.WalkDir(source, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := fs.ReadFile(source, path)
		for _, m := range tagPattern.FindAllSubmatch(text, -1) {
			tag := reflect.StructTag(m[1])
			tags[strings.TrimSuffix(tag.Get("help"), ".")] = tag
		}
		return err
	}))
	return tags
}
