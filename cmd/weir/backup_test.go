package main

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/internal/mqtttest"
)

func entriesOf(t *testing.T, dir string) string {
	t.Helper()
	names, err := fs.Glob(os.DirFS(dir), "*")
	must(t, err)
	return strings.Join(names, " ")
}

// serveFrom starts a broker on a data folder that exists.
func serveFrom(t *testing.T, data string) *server {
	t.Helper()
	s := &server{t: t, data: data}
	s.start()
	t.Cleanup(s.stop)
	return s
}

func TestBackupAndRestoreThroughFilesAndPipes(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		s, dir := serve(t), t.TempDir()
		s.connect("device", mqtttest.Persistent, mqtttest.Will("will", "gone", 1, nil))
		watcher := s.connect("watcher", mqtttest.Persistent)
		watcher.Subscribe("will", 1)
		watcher.Retain("r", "kept", 1)
		watcher.Disconnect()

		file := filepath.Join(dir, "b.tar")
		s.operate("backup", file).expect(0, "wrote ", file)
		s.operate("backup", file).expect(1, "exists", "--force")
		summary := decoded[backupSummary](s.operate("backup", file, "--force", "--json"))
		if info, err := os.Stat(file); err != nil || info.Mode() != 0o600 || info.Size() != summary.Bytes {
			t.Error(info, summary, err)
		}
		s.operate("backup", file+".gz").expect(0)
		s.operate("backup", dir, "--force").expect(1, "not a plain file")
		s.operate("backup", filepath.Join(dir, "no", "b.tar")).expect(1, "cannot write in the folder")
		piped := s.operate("backup", "-")
		token, err := os.ReadFile(filepath.Join(s.data, "admin-token"))
		if left := entriesOf(t, dir); err != nil || piped.status != 0 || strings.Contains(piped.stdout, strings.TrimSpace(string(token))) || left != "b.tar b.tar.gz" {
			t.Fatal(piped.stderr, left, err)
		}
		if compressed, err := os.ReadFile(file + ".gz"); err != nil || !bytes.HasPrefix(compressed, []byte("\x1f\x8b")) {
			t.Error("the .gz is not gzip", err)
		}

		outcomeOf(t, weirCommand(t, "restore", file, "--data", s.data)).expect(1, "another broker is using it")
		for _, source := range []string{file, file + ".gz", "-"} {
			data := filepath.Join(t.TempDir(), "new")
			cmd := weirCommand(t, "restore", source, "--data", data)
			cmd.Stdin = strings.NewReader(piped.stdout)
			outcomeOf(t, cmd).expect(0, "2 sessions, 0 queued messages, 1 retained message\n")
			outcomeOf(t, weirCommand(t, "restore", file, "--data", data)).expect(1, "already holds a store")
			c := serveFrom(t, data).hello("watcher", mqtttest.Persistent)
			c.Expect("CONNACK 0x00 present", `PUBLISH will "gone" qos=1 id=1`)
			c.Subscribe("r", 0)
			c.Expect(`PUBLISH r "kept" retain`)
		}
	})
}

func TestABrokenBackupIsNeitherSavedNorRestored(t *testing.T) {
	t.Parallel()
	whole := serve(t).operate("backup", "-").stdout
	dir := t.TempDir()
	old := write(t, filepath.Join(dir, "b.tar"), "the last good one")
	for archive, want := range map[string]string{
		whole[:len(whole)/2]: "cut short",
		strings.Replace(whole, "[Options]", "[options]", 1): "does not match",
		strings.Repeat(unsafeText, 100):                     "not an archive that weir backup made",
	} {
		runWithToken(t, mockAdmin(t, 200, "application/x-tar", archive), "backup", old, "--force").expect(1, want)
		cmd := weirCommand(t, "restore", "-", "--data", filepath.Join(dir, "data"))
		cmd.Stdin = strings.NewReader(archive)
		outcomeOf(t, cmd).expect(1, want)
		if text, _ := os.ReadFile(old); string(text) != "the last good one" || entriesOf(t, dir) != "b.tar" {
			t.Errorf("%s: left %s, with %.20q", want, entriesOf(t, dir), text)
		}
	}
}

func TestARestoreThatIsEndedLeavesNoStore(t *testing.T) {
	t.Parallel()
	whole := serve(t).operate("backup", "-").stdout
	for _, signal := range []os.Signal{os.Interrupt, os.Kill} {
		data := t.TempDir()
		cmd := weirCommand(t, "restore", "-", "--data", data)
		stdin, err := cmd.StdinPipe()
		must(t, err)
		must(t, cmd.Start())
		_, err = stdin.Write([]byte(whole[:len(whole)/2]))
		must(t, err)
		mqtttest.Eventually(t, "files are being unpacked", func() bool { return entriesOf(t, filepath.Join(data, "restore.tmp", "db")) != "" })
		must(t, cmd.Process.Signal(signal))
		if err, left := cmd.Wait(), strings.Fields(entriesOf(t, data)); err == nil || slices.Contains(left, "db") || signal == os.Interrupt && len(left) > 1 {
			t.Errorf("after %v: %v, and %s", signal, err, left)
		}
		cmd = weirCommand(t, "restore", "-", "--data", data)
		cmd.Stdin = strings.NewReader(whole)
		outcomeOf(t, cmd).expect(0, "0 sessions")
	}
}
