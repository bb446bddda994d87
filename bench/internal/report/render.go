package report

import (
	"embed"
	"fmt"
	"html/template"
	"io"

	"github.com/weirmq/weir/internal/termtext"
)

//go:embed templates
var templateFiles embed.FS

// render executes a template. All data is escaped, so names and commands cannot become markup.
func render(w io.Writer, name string, data any) error {
	t, err := template.New("").Funcs(template.FuncMap{
		"px":      func(n float64) string { return fmt.Sprintf("%.1f", n) },
		"shorten": shorten,
		"visible": termtext.Sentence,
	}).ParseFS(templateFiles, "templates/*")
	if err != nil {
		return err
	}
	return t.ExecuteTemplate(w, name, data)
}

type page struct {
	*Report
	Headlines []chart
	Legend    []string
	Sections  []sectionView
}

type sectionView struct {
	*Section
	Charts  []chart
	Rows    []row
	Remarks []remark
}

type row struct {
	Name  string
	Cells []cell
}

// WriteHTML writes a page that needs no other file and no script.
func (r *Report) WriteHTML(w io.Writer) error {
	const chartsEach = 4
	p := page{Report: r, Headlines: r.headlines()}
	all := p.Headlines
	for _, s := range r.Scenarios {
		view := sectionView{Section: s, Charts: r.charts(s, chartsEach), Remarks: s.remarks()}
		for _, m := range s.Metrics {
			line := row{Name: m.Name}
			for _, e := range s.Entries {
				line.Cells = append(line.Cells, r.cell(e, m))
			}
			view.Rows = append(view.Rows, line)
		}
		p.Sections, all = append(p.Sections, view), append(all, view.Charts...)
	}
	p.Legend = r.legend(all)
	return render(w, "report.html", p)
}

// placed is a part of the summary, with its position.
type placed[T any] struct {
	X, Y int
	Part T
}

// WriteSVG writes the headline charts as one picture, in two columns.
func (r *Report) WriteSVG(w io.Writer) error {
	const margin, gap, titleHeight, lineHeight = 16, 14, 24, 16
	picture := struct {
		Width, Height int
		Charts        []placed[chart]
		Legend        []placed[string]
	}{Width: 2*margin + 2*chartWidth + gap}
	charts, bottom := r.headlines(), 0
	for i, c := range charts {
		top := margin + titleHeight + i/2*(titleHeight+c.Height+gap)
		picture.Charts = append(picture.Charts, placed[chart]{margin + i%2*(chartWidth+gap), top, c})
		bottom = top + c.Height + gap/2
	}
	for _, line := range r.legend(charts) {
		bottom += lineHeight
		picture.Legend = append(picture.Legend, placed[string]{margin, bottom, line})
	}
	picture.Height = bottom + margin
	return render(w, "summary.svg", picture)
}
