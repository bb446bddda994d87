package cli

import (
	"bytes"
	"encoding/json"
	"io"

	"github.com/weirmq/weir/internal/termtext"
)

// OutputFlag is shared by the commands that print for people or for programs.
type OutputFlag struct {
	JSON bool `name:"json" help:"Print JSON."`
}

// Print writes value as JSON, or else the text.
func (o OutputFlag) Print(to io.Writer, value any, text string) error {
	if o.JSON {
		text = JSONText(value, "  ")
	}
	_, err := io.WriteString(to, text)
	return err
}

// JSONText ends in a newline, and has no other without an indent.
func JSONText(value any, indent string) string {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	_ = encoder.Encode(value) // all values are plain data, or were decoded from JSON
	return string(termtext.SafeJSON(text.Bytes()))
}
