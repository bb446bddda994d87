package e2e

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

func entriesOf(t *testing.T, dir string) string {
	t.Helper()
	names, err := fs.Glob(os.DirFS(dir), "*")
	Must(t, err)
	return strings.Join(names, " ")
}

func TestBackupAndRestoreThroughFilesAndPipes(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s, dir := Serve(t), t.TempDir()
		s.Connect("device", mqtttest.Persistent, mqtttest.Will("will", "gone", 1, nil))
		watcher := s.Connect("watcher", mqtttest.Persistent)
		watcher.Subscribe("will", 1)
		watcher.Retain("r", "kept", 1)
		watcher.Disconnect()

		file := filepath.Join(dir, "b.tar")
		s.RunCommand("backup", file).Expect(0, "wrote ", file)
		s.RunCommand("backup", file).Expect(1, "exists", "--force")
		summary := DecodeJSON[struct{ Bytes int64 }](s.RunCommand("backup", file, "--force", "--json"))
		if info, err := os.Stat(file); err != nil || info.Mode() != 0o600 || info.Size() != summary.Bytes {
			t.Error(info, summary, err)
		}
		s.RunCommand("backup", file+".gz").Expect(0)
		s.RunCommand("backup", dir, "--force").Expect(1, "not a plain file")
		s.RunCommand("backup", filepath.Join(dir, "no", "b.tar")).Expect(1, "cannot write in the folder")
		piped := s.RunCommand("backup", "-")
		token, err := os.ReadFile(filepath.Join(s.Data, "admin-token"))
		if left := entriesOf(t, dir); err != nil || piped.Status != 0 || strings.Contains(piped.Stdout, strings.TrimSpace(string(token))) || left != "b.tar b.tar.gz" {
			t.Fatal(piped.Stderr, left, err)
		}
		if compressed, err := os.ReadFile(file + ".gz"); err != nil || !bytes.HasPrefix(compressed, []byte("\x1f\x8b")) {
			t.Error("the .gz is not gzip", err)
		}

		Run(t, Command(t, "restore", file, "--data", s.Data)).Expect(1, "another broker is using it")
		for _, source := range []string{file, file + ".gz", "-"} {
			data := filepath.Join(t.TempDir(), "new")
			cmd := Command(t, "restore", source, "--data", data)
			cmd.Stdin = strings.NewReader(piped.Stdout)
			Run(t, cmd).Expect(0, "2 sessions, 0 queued messages, 1 retained message\n")
			Run(t, Command(t, "restore", file, "--data", data)).Expect(1, "already holds a store")
			c := ServeFrom(t, data).SendConnect("watcher", mqtttest.Persistent)
			c.Expect("CONNACK 0x00 present", `PUBLISH will "gone" qos=1 id=1`)
			c.Subscribe("r", 0)
			c.Expect(`PUBLISH r "kept" retain`)
		}
	})
}

func TestABrokenBackupIsNeitherSavedNorRestored(t *testing.T) {
	t.Parallel()
	complete := Serve(t).RunCommand("backup", "-").Stdout
	dir := t.TempDir()
	old := WriteFile(t, filepath.Join(dir, "b.tar"), "the last good one")
	for archive, want := range map[string]string{
		complete[:len(complete)/2]:                             "cut short",
		strings.Replace(complete, "[Options]", "[options]", 1): "does not match",
		strings.Repeat(unsafeText, 100):                        "not an archive that weir backup made",
	} {
		runWithToken(t, mockAdmin(t, 200, "application/x-tar", archive), "backup", old, "--force").Expect(1, want)
		cmd := Command(t, "restore", "-", "--data", filepath.Join(dir, "data"))
		cmd.Stdin = strings.NewReader(archive)
		Run(t, cmd).Expect(1, want)
		if text, _ := os.ReadFile(old); string(text) != "the last good one" || entriesOf(t, dir) != "b.tar" {
			t.Errorf("%s: left %s, with %.20q", want, entriesOf(t, dir), text)
		}
	}
}

func TestAnInterruptedRestoreLeavesNoStore(t *testing.T) {
	t.Parallel()
	complete := Serve(t).RunCommand("backup", "-").Stdout
	for _, signal := range []os.Signal{os.Interrupt, os.Kill} {
		data := t.TempDir()
		cmd := Command(t, "restore", "-", "--data", data)
		stdin, err := cmd.StdinPipe()
		Must(t, err)
		Must(t, cmd.Start())
		_, err = stdin.Write([]byte(complete[:len(complete)/2]))
		Must(t, err)
		mqtttest.Eventually(t, "files are being unpacked", func() bool { return entriesOf(t, filepath.Join(data, "restore.tmp", "db")) != "" })
		Must(t, cmd.Process.Signal(signal))
		if err, left := cmd.Wait(), strings.Fields(entriesOf(t, data)); err == nil || slices.Contains(left, "db") || signal == os.Interrupt && len(left) > 1 {
			t.Errorf("after %v: %v, and %s", signal, err, left)
		}
		cmd = Command(t, "restore", "-", "--data", data)
		cmd.Stdin = strings.NewReader(complete)
		Run(t, cmd).Expect(0, "0 sessions")
	}
}
