package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/doctor"
	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestDoctorSeesThisProcess(t *testing.T) {
	t.Parallel()
	output, status := Execute(t, "sh", "-c", `ulimit -n 500 && exec "$0" doctor --connections 1000 --json`, Binary())
	var report doctor.Report
	Must(t, json.NewDecoder(strings.NewReader(output)).Decode(&report))
	files := report.Checks[0]
	if got := fmt.Sprintln(status, files.Status, *files.Have, report.LimitNOFILE); got != "1 short 500 2048\n" {
		t.Errorf("got %s from %s", got, output)
	}
}
