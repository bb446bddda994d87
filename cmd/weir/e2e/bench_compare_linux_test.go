package e2e

import (
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

// startedBroker returns the flags for a broker that weir bench compare starts. Its data folders are made in temp. It
// listens on a Unix socket, because another test could take a port between two runs.
func startedBroker(t *testing.T, name, before string) (flags []string, socket, temp string) {
	t.Helper()
	socket, temp = filepath.Join(t.TempDir(), "s"), t.TempDir()
	command := before + Binary() + " serve --listen unix://{addr} --data {dir} --admin off --min-free-disk 0"
	return []string{"--broker", name + "=unix://" + socket, "--start", name + "=" + command}, socket, temp
}

func checkNothingIsLeft(t *testing.T, socket, temp string) {
	t.Helper()
	if conn, err := net.Dial("unix", socket); err == nil {
		t.Error("the broker still runs", conn.Close())
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Error("left behind:", left)
	}
}

func TestCompareStartsPinsAndReports(t *testing.T) {
	t.Parallel()
	status, err := os.ReadFile("/proc/self/status")
	Must(t, err)
	cpu := string(regexp.MustCompile(`Cpus_allowed_list:\s+(\d+)`).FindSubmatch(status)[1])
	out, running := t.TempDir(), Serve(t)
	flags, socket, temp := startedBroker(t, "<fresh>", "grep Cpus_allowed_list /proc/self/status >>"+out+"/cpus; ")
	cmd := exec.CommandContext(t.Context(), Binary(), append([]string{
		"bench", "compare", "custom,protocol=5", "--rounds", "2", "--duration", "30ms", "--broker-cpus", cpu, "--cpus", cpu, "--json",
		"--html", out + "/html", "--svg", out + "/svg", "--password", "hunter2", "--broker", "old=" + running.Addr, "--broker-version", "old=0.1",
	}, flags...)...)
	var progress strings.Builder
	cmd.Env, cmd.Stderr = append(os.Environ(), "TMPDIR="+temp), &progress
	output, err := cmd.Output()
	if err != nil {
		t.Fatal(err, progress.String())
	}
	checkNothingIsLeft(t, socket, temp)
	var report struct {
		Scenarios []struct{ Brokers []struct{ Counted int } }
	}
	Must(t, json.Unmarshal(output, &report))
	if report.Scenarios[0].Brokers[1].Counted != 2 || !strings.Contains(string(output), "resident_bytes") || !strings.Contains(progress.String(), "[4/4]") {
		t.Error(string(output), progress.String())
	}
	for file, want := range map[string]string{"html": "&lt;fresh&gt;", "svg": "&lt;fresh&gt;", "cpus": strings.Repeat("Cpus_allowed_list:\t"+cpu+"\n", 2)} {
		text, err := os.ReadFile(filepath.Join(out, file))
		if err != nil || !strings.Contains(string(text), want) || strings.Contains(string(text)+string(output), "hunter2") {
			t.Errorf("%s: %v: %s", file, err, text)
		}
	}
}

func TestCompareSaysWhyABrokerDidNotStart(t *testing.T) {
	t.Parallel()
	for command, want := range map[string]string{
		"echo no licence; exit 3": "exit status 3; its output: no licence",
		"true":                    "must stay in the foreground",
		"sleep 60":                "not ready within",
	} {
		timeout := "10s"
		if command == "sleep 60" {
			timeout = "50ms"
		}
		output, status := Execute(t, Binary(), "bench", "compare", "custom", "--timeout", timeout, "--broker", "a=unix://s", "--start", "a="+command)
		if status != 1 || !strings.Contains(output, want) {
			t.Errorf("%s: %d: %s", command, status, output)
		}
	}
}

func TestInterruptedCompareStopsItsBroker(t *testing.T) {
	t.Parallel()
	flags, socket, temp := startedBroker(t, "a", "true; ")
	cmd := exec.CommandContext(t.Context(), Binary(), append([]string{"bench", "compare", "custom", "--rate", "10", "--duration", "1h"}, flags...)...)
	var output strings.Builder
	cmd.Env, cmd.Stderr = append(os.Environ(), "TMPDIR="+temp), &output
	Must(t, cmd.Start())
	mqtttest.Eventually(t, "the broker listens", func() bool { _, err := os.Stat(socket); return err == nil })
	Must(t, cmd.Process.Signal(os.Interrupt))
	if err := cmd.Wait(); err == nil || !strings.Contains(output.String(), "interrupted") {
		t.Error(err, output.String())
	}
	checkNothingIsLeft(t, socket, temp)
}
