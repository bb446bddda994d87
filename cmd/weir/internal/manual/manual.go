// Package manual has weir man and weir completion. Both are made from the tree of commands, so they need no change when a
// command or a flag is added.
package manual

import (
	"embed"
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/template"
	"time"
	"unicode/utf8"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

//go:embed *.tmpl
var templates embed.FS

// Completion is weir completion.
type Completion struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

// Run prints the script for the shell.
func (c *Completion) Run(parsed *kong.Context) error {
	return printTemplate(c.Shell+".tmpl", listCommands(parsed.Model.Node))
}

// Man is weir man.
type Man struct{}

// Run prints the man page. Its date is today, or that of SOURCE_DATE_EPOCH, so that a package can be built reproducibly.
func (Man) Run(parsed *kong.Context, version cli.Version) error {
	date := time.Now()
	if seconds, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64); err == nil {
		date = time.Unix(seconds, 0)
	}
	return printTemplate("man.tmpl", struct {
		Date, Version string
		Commands      []command
	}{date.UTC().Format(time.DateOnly), string(version), listCommands(parsed.Model.Node)})
}

func printTemplate(name string, data any) error {
	t, err := template.New(name).Funcs(template.FuncMap{
		"join": strings.Join, "roff": escapeRoff, "summary": firstSentence,
		// These two escape text that stands in single quotes. For zsh, the text is part of a specification for _arguments.
		"zsh":  strings.NewReplacer(`'`, `'\''`, `\`, `\\`, `[`, `\[`, `]`, `\]`, `:`, `\:`, `$`, `\$`, "`", "\\`").Replace,
		"fish": strings.NewReplacer(`'`, `\'`, `\`, `\\`).Replace,
	}).ParseFS(templates, name)
	if err != nil {
		return err
	}
	return t.Execute(os.Stdout, data)
}

// firstSentence returns the first sentence of a help text, without its full stop.
func firstSentence(text string) string {
	sentence, _, _ := strings.Cut(text, ". ")
	return strings.TrimSuffix(sentence, ".")
}

// escapeRoff returns text as roff that has only ASCII, and no requests. Hyphens and quotes keep their ASCII form on the page,
// so that they can be copied to a command line.
func escapeRoff(text string) string {
	escapes := map[rune]string{'\\': `\e`, '-': `\-`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '~': `\(ti`, '^': `\(ha`}
	var out strings.Builder
	for i, r := range text {
		switch {
		case escapes[r] != "":
			out.WriteString(escapes[r])
		case r >= utf8.RuneSelf:
			fmt.Fprintf(&out, `\[u%04X]`, r)
		case r == '.' && (i == 0 || text[i-1] == '\n'):
			out.WriteString(`\&.`)
		default:
			out.WriteRune(r)
		}
	}
	return out.String()
}
