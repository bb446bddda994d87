package opscmd

import (
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

// table is rows of cells that are safe to print.
type table [][]string

// maxColumn keeps one long name from widening every row. It is not cut, but pushes its own row on.
const maxColumn = 48

func (g *table) add(cells ...string) { *g = append(*g, cells) }

// addField adds a label and its value, unless that is empty.
func (g *table) addField(label, value string) {
	if value != "" {
		g.add(label, value)
	}
}

func (g table) String() string {
	widths := map[int]int{}
	for _, row := range g {
		for i, cell := range row {
			if n := displayWidth(cell); n <= maxColumn {
				widths[i] = max(widths[i], n)
			}
		}
	}
	var text strings.Builder
	for _, row := range g {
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
