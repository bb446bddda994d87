package cli

import (
	"bytes"
	"encoding/json"
	"io"

	"github.com/weirmq/weir/internal/termtext"
)

// OutputFlag is the --json flag of the commands that can print either text or JSON.
type OutputFlag struct {
	JSON bool `name:"json" help:"Print JSON."`
}

// Print writes value as JSON if --json was given, and otherwise writes text.
func (o OutputFlag) Print(to io.Writer, value any, text string) error {
	if o.JSON {
		text = JSONText(value, "  ")
	}
	_, err := io.WriteString(to, text)
	return err
}

// JSONText returns value as JSON that is safe to print on a terminal, followed by a newline. With an empty indent, the
// JSON is on one line.
func JSONText(value any, indent string) string {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	_ = encoder.Encode(value) // all values are plain data, or were decoded from JSON
	return string(termtext.SafeJSON(text.Bytes()))
}
