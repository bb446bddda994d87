package report

import (
	"encoding/xml"
	"io"
	"strings"
	"testing"
)

const hostile = `<script>"&`

func sample() *Report {
	runs := func(values ...float64) (runs []Run) {
		for i, v := range values {
			runs = append(runs, Run{Round: i + 1, Values: map[string]float64{"cpu": v}})
		}
		return runs
	}
	r := &Report{
		Command: hostile, Baseline: "base", Brokers: []Broker{{Name: hostile, Command: hostile, Version: hostile}, {Name: "base"}, {Name: "lossy"}},
		Scenarios: []*Section{{
			Name: hostile, Headlines: 1, Metrics: []Metric{{Key: "none", Name: "Unmeasured"}, {Key: "cpu", Name: "CPU", Format: Nanoseconds, Better: Lower}},
			Entries: []*Entry{{Broker: hostile, Runs: runs(1200, 900, 1000, 1)}, {Broker: "base", Runs: runs(3000, 5000)}, {Broker: "lossy", Runs: runs(1)}},
		}},
	}
	r.Scenarios[0].Entries[0].Runs[3].Problem, r.Scenarios[0].Entries[2].Runs[0].Problem = "3 lost", hostile
	r.Summarize()
	return r
}

func written(t *testing.T, write func(io.Writer) error, want ...string) string {
	t.Helper()
	var text strings.Builder
	if err := write(&text); err != nil {
		t.Fatal(err)
	}
	for _, part := range want {
		if !strings.Contains(text.String(), part) {
			t.Errorf("no %q in %s", part, &text)
		}
	}
	return text.String()
}

func TestMediansLeaveOutInvalidRuns(t *testing.T) {
	text := written(t, sample().WriteText, "1,000 ns ±15% 0.25×", "4,000 ns ±25%  ", "3 of 4", "0 of 1", "round 4 does not count: 3 lost")
	if strings.Contains(text, "Unmeasured") {
		t.Error(text)
	}
}

func TestPagesAreSelfContainedAndNamesStayText(t *testing.T) {
	page := written(t, sample().WriteHTML, "&lt;script&gt;", "no run counts", "round 4 does not count", "prefers-color-scheme")
	picture := written(t, sample().WriteSVG, "&lt;script&gt;", "no run counts", "0.25×")
	for _, bad := range []string{"<script", "src=", `href="http`, "url(", "NaN", "ZgotmplZ"} {
		if strings.Contains(page+picture, bad) {
			t.Errorf("it has %s", bad)
		}
	}
	if err := xml.Unmarshal([]byte(picture), new(struct{})); err != nil {
		t.Error(err)
	}
}

func TestSecretsAreHidden(t *testing.T) {
	got := CommandLine([]string{
		"weir", "--password", "two words", "--password=x y", "--broker", "a=wss://h/mqtt?sig=abc",
		"--start", "a=DB_PASSWORD='x y' run --api-token abc --plugin p,secret=abc,n=1 --password-file users -P s3 amqp://u:abc@h s3a",
	}, "s3")
	want := `weir --password '***' '--password=***' --broker 'a=wss://h/mqtt?***' --start ` +
		`'a=DB_PASSWORD=*** run --api-token *** --plugin p,secret=***,n=1 --password-file users -P *** amqp://u:***@h s3a'`
	if got != want {
		t.Error(got)
	}
}
