package opscmd

import (
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// table is rows of cells, printed in aligned columns. The cells must already be safe to print on a terminal.
type table [][]string

// maxColumn is the widest that a column gets, so that one long name does not widen every row. A longer cell is not
// truncated, and shifts the rest of its own row.
const maxColumn = 48

func (t *table) add(cells ...string) { *t = append(*t, cells) }

// addField adds a row with a label and its value, unless the value is empty.
func (t *table) addField(label, value string) {
	if value != "" {
		t.add(label, value)
	}
}

func (t table) String() string {
	widths := map[int]int{}
	for _, row := range t {
		for i, cell := range row {
			if n := displayWidth(cell); n <= maxColumn {
				widths[i] = max(widths[i], n)
			}
		}
	}
	var text strings.Builder
	for _, row := range t {
		var line string
		for i, cell := range row {
			line += cell + strings.Repeat(" ", max(widths[i]-displayWidth(cell), 0)+2)
		}
		text.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return text.String()
}

func displayWidth(s string) (n int) {
	for _, r := range s {
		switch kind := width.LookupRune(r).Kind(); {
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			n += 2
		case r <= unicode.MaxASCII || !unicode.Is(unicode.Mn, r):
			n++
		}
	}
	return n
}
