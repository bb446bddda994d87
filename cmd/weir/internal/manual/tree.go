package manual

import (
	"encoding"
	"errors"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

// command is a command as the templates see it.
type command struct {
	*kong.Node
	// Words is the whole command, such as "weir config check".
	Words       string
	Subcommands []*kong.Node
	Arguments   []value
	// Options has the command's own flags. Accepted also has those of its parents, and of its default subcommand.
	Options, Accepted []option
	// SameOptionsAs is the Words of an earlier command with the same Options, or "".
	SameOptionsAs string
}

// option is a flag.
type option struct {
	value
	Flag *kong.Flag
	// Spellings has the long form, and the short form if there is one.
	Spellings []string
	Letter    string
}

// value is an argument or the value of a flag, and what a shell can offer for it.
type value struct {
	*kong.Value
	Choices       []string
	IsFile, IsDir bool
}

// listCommands returns root and all visible commands below it, each before its subcommands.
func listCommands(root *kong.Node) []command {
	commands := appendCommands(nil, root, root.Name, nil)
	sameOption := func(a, b option) bool { return a.Name == b.Name && a.Help == b.Help }
	for i := range commands {
		c := &commands[i]
		first := slices.IndexFunc(commands, func(o command) bool { return slices.EqualFunc(o.Options, c.Options, sameOption) })
		if first < i && len(c.Options) > 1 {
			c.SameOptionsAs = commands[first].Words
		}
	}
	return commands
}

func appendCommands(commands []command, node *kong.Node, words string, inherited []option) []command {
	c := command{Node: node, Words: words, Options: optionsOf(node)}
	inherited = slices.Concat(c.Options, inherited)
	c.Accepted = inherited
	if node.DefaultCmd != nil {
		c.Accepted = slices.Concat(optionsOf(node.DefaultCmd), inherited)
	}
	for _, argument := range node.Positional {
		c.Arguments = append(c.Arguments, newValue(argument, argument.Name))
	}
	c.Subcommands = slices.DeleteFunc(slices.Clone(node.Children), func(n *kong.Node) bool { return n.Hidden })
	commands = append(commands, c)
	for _, child := range c.Subcommands {
		commands = appendCommands(commands, child, words+" "+child.Name, inherited)
	}
	return commands
}

func optionsOf(node *kong.Node) (options []option) {
	for _, flag := range node.Flags {
		if flag.Hidden {
			continue
		}
		o := option{value: newValue(flag.Value, flag.PlaceHolder), Flag: flag, Spellings: []string{"--" + flag.Name}}
		if flag.Short != 0 {
			o.Letter = string(flag.Short)
			o.Spellings = append(o.Spellings, "-"+o.Letter)
		}
		options = append(options, o)
	}
	return options
}

// newValue decides from a flag's placeholder, or from an argument's name, whether the value is a path.
func newValue(v *kong.Value, placeholder string) value {
	has := func(word string) bool { return strings.Contains(strings.ToUpper(placeholder), word) }
	return value{
		Value: v, Choices: choicesOf(v),
		IsFile: has("FILE") || has("PATH") || has("PLUGIN"), IsDir: has("DIR") || v.Name == "data",
	}
}

// choicesOf returns the words that a value may be, or nil if it is not limited to a few words. A type that is parsed with
// cli.Choose reveals its choices in the error for a wrong word.
func choicesOf(v *kong.Value) []string {
	if v.Enum != "" {
		return v.EnumSlice()
	}
	if parser, ok := reflect.New(v.Target.Type()).Interface().(encoding.TextUnmarshaler); ok {
		if wrong, ok := errors.AsType[*cli.ChoiceError](parser.UnmarshalText([]byte("?"))); ok {
			return wrong.Choices
		}
	}
	return nil
}
