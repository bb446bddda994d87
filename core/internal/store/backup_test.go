package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/weirmq/weir/internal/backupfile"
	"github.com/weirmq/weir/internal/mqtttest"
)

func (s *Store) backUp(t *testing.T) []byte {
	t.Helper()
	var archive bytes.Buffer
	must(t, s.Backup(t.Context(), &archive))
	return archive.Bytes()
}

func (s *Store) hasBackupFolder() bool {
	_, err := s.opts.FS.Stat(s.opts.FS.PathJoin(s.opts.Dir, backupName))
	return !errors.Is(err, fs.ErrNotExist)
}

// startBlockedBackup starts a backup whose writer blocks until result is called.
func (s *Store) startBlockedBackup(ctx context.Context, t *testing.T) (result func() error) {
	t.Helper()
	out, in := io.Pipe()
	go func() { in.CloseWithError(s.Backup(ctx, in)) }()
	_, err := out.Read(make([]byte, 1))
	must(t, err)
	return func() error {
		_, err := io.Copy(io.Discard, out)
		return err
	}
}

func TestABackupDuringCommitsHasAPrefixWithAllThatWasDurable(t *testing.T) {
	opts := options(nil, t.TempDir())
	opts.LogSizes = smallLog // checkpoints and trims go on meanwhile
	s, err := Open(opts)
	must(t, err)
	s.Start()
	defer s.Close()
	s.commit(Session{Queue: 1, ClientID: "a"}, Session{Queue: 2, ClientID: "b"})
	var durable atomic.Int64
	var writer sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer writer.Wait()
	defer stop()
	writer.Go(func() {
		for ctx.Err() == nil {
			s.commit(&Publish{Message: message("t", 2000), Targets: []Target{{Queue: 1}, {Queue: 2}}})
			durable.Add(1)
		}
	})
	for round := range int64(6) { // each backup starts a new log, so later rounds use recycled logs
		mqtttest.Eventually(t, "there is more to back up", func() bool { return durable.Load() > 50*round })
		before, dir := durable.Load(), t.TempDir()
		found, err := RestoreBackup(bytes.NewReader(s.backUp(t)), dir)
		must(t, err)
		restored, err := Open(options(nil, dir))
		must(t, err)
		entries, _, err := restored.ReadQueue(2, 1, 1<<40, 1<<40)
		must(t, errors.Join(err, restored.Close()))
		n := int64(len(entries))
		if n < before || entries[n-1].Seq != uint64(n) || found.Queued != 2*n || found.Sessions != 2 || s.hasBackupFolder() {
			t.Fatalf("%d were durable; the backup has %d, and %+v", before, n, found)
		}
	}
}

func TestAStalledBackupBlocksOnlyOtherBackups(t *testing.T) {
	s, err := Open(options(vfs.NewMem(), "/data"))
	must(t, err)
	s.Start()
	ctx, cancel := context.WithCancelCause(t.Context())
	result := s.startBlockedBackup(ctx, t)
	s.commit(Session{Queue: 1})
	if err := s.Backup(ctx, io.Discard); !errors.Is(err, ErrBackupRunning) {
		t.Errorf("a second backup: %v", err)
	}
	cancel(io.EOF) // this cause must not be mistaken for the end of the archive
	if err := result(); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("after the cancellation: %v", err)
	}

	result = s.startBlockedBackup(t.Context(), t)
	must(t, s.Close())
	if s.hasBackupFolder() {
		t.Error("Close has left the checkpoint")
	}
	for _, err := range []error{result(), s.Backup(t.Context(), io.Discard)} {
		if !errors.Is(err, ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestABackupReportsItsWritersError(t *testing.T) {
	s := start(t, vfs.NewMem())
	out, in := io.Pipe()
	out.CloseWithError(fs.ErrPermission)
	if err := s.Backup(t.Context(), in); !errors.Is(err, fs.ErrPermission) || s.hasBackupFolder() {
		t.Fatal(err)
	}
	s.backUp(t)
}

// fakeSpaceFS reports the free space that the test sets, and can refuse hard links.
type fakeSpaceFS struct {
	vfs.FS
	free    atomic.Uint64
	noLinks atomic.Bool
}

func (d *fakeSpaceFS) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: d.free.Load()}, nil
}

func (d *fakeSpaceFS) Link(from, to string) error {
	if d.noLinks.Load() {
		return errors.ErrUnsupported
	}
	return d.FS.Link(from, to)
}

func TestABackupStopsBeforeTheDiskIsFull(t *testing.T) {
	disk := &fakeSpaceFS{FS: vfs.NewMem()}
	disk.free.Store(1 << 40)
	s := start(t, disk)
	noise := message("t", 2<<20)
	_, _ = rand.Read(noise.Payload)
	s.commit(Session{Queue: 1}, &Publish{Message: noise, Targets: []Target{{Queue: 1}}})
	result := s.startBlockedBackup(t.Context(), t)
	disk.free.Store(memTableSize / 2)
	if err := result(); !errors.Is(err, errFilledUp) {
		t.Errorf("on a disk that the archive is filling: %v", err)
	}

	disk.free.Store(1 << 40)
	result = s.startBlockedBackup(t.Context(), t)
	disk.free.Store(0)
	s.Maintain(0)
	mqtttest.Eventually(t, "the checkpoint is gone", func() bool { return !s.hasBackupFolder() })
	if err := result(); !errors.Is(err, errFilledUp) {
		t.Errorf("on a disk that filled up: %v", err)
	}

	refused := func(why string) {
		t.Helper()
		var archive bytes.Buffer
		if err := s.Backup(t.Context(), &archive); err == nil || !strings.Contains(err.Error(), "make room") || archive.Len() > 0 {
			t.Errorf("%s: %d bytes, %v", why, archive.Len(), err)
		}
	}
	disk.free.Store(memTableSize)
	refused("without room for a flush")
	disk.free.Store(4*memTableSize + 1000)
	s.backUp(t)
	disk.noLinks.Store(true)
	refused("without room for copies of the tables")
	disk.free.Store(1 << 30)
	_, err := RestoreBackup(bytes.NewReader(s.backUp(t)), t.TempDir())
	must(t, err)
}

func TestReclaimingSpaceKeepsTheLogsOfACheckpoint(t *testing.T) {
	var s *Store
	var once sync.Once
	s = start(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) (err error) {
		if op.Kind == errorfs.OpCreate && strings.Contains(op.Path, backupName) {
			once.Do(func() { // act as if the reclaimer had found the disk full
				s.space.full.Store(true)
				err = s.dropOldLogs(t.Context())
				s.space.full.Store(false)
			})
		}
		return err
	})))
	s.commit(Session{Queue: 1, ClientID: "a"})
	if found, err := RestoreBackup(bytes.NewReader(s.backUp(t)), t.TempDir()); err != nil || found.Sessions != 1 {
		t.Fatal(found, err)
	}
}

func TestOpenClearsWhatACrashLeftOfABackupOrRestore(t *testing.T) {
	mem := vfs.NewMem()
	must(t, errors.Join(mem.MkdirAll("/a/data/backup.tmp/db", 0o700), mem.MkdirAll("/a/data/restore.tmp/db", 0o700)))
	start(t, mem)
	if names, _ := mem.List("/a/data"); strings.Contains(strings.Join(names, " "), ".tmp") {
		t.Error(names)
	}
}

func smallBackup(t *testing.T) []byte {
	t.Helper()
	s := start(t, vfs.NewMem())
	s.commit(Session{Queue: 1, ClientID: "a"}, &Publish{Message: message("t", 100), Targets: []Target{{Queue: 1}}})
	return s.backUp(t)
}

// rewrite edits an archive's files, and gives the archive a matching manifest. If edit returns nil, the file is left out.
func rewrite(t *testing.T, archive []byte, edit func(name string, content []byte) []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w := backupfile.NewWriter(&out, RestoredBackup{}.Created)
	_, err := backupfile.Read(bytes.NewReader(archive), func(name string, r io.Reader) error {
		content, err := io.ReadAll(r)
		content = edit(name, content)
		if content == nil {
			return err
		}
		return errors.Join(err, w.Add(name, int64(len(content)), bytes.NewReader(content)))
	})
	must(t, errors.Join(err, w.Finish()))
	return out.Bytes()
}

func names(t *testing.T, dir string) string {
	t.Helper()
	paths, err := fs.Glob(os.DirFS(dir), "*")
	must(t, err)
	return strings.Join(paths, " ")
}

func TestAFailedRestoreLeavesNoStore(t *testing.T) {
	good := smallBackup(t)
	change := func(suffix string, edit func([]byte) []byte) []byte {
		return rewrite(t, good, func(name string, content []byte) []byte {
			if strings.HasSuffix(name, suffix) {
				return edit(content)
			}
			return content
		})
	}
	for _, c := range []struct {
		archive []byte
		want    string
	}{
		{good[:len(good)-2000], "cut short"},
		{change(formatName, func([]byte) []byte { return []byte("weir store format 3\n") }), "format 3, which is newer"},
		{change(formatName, func([]byte) []byte { return []byte("7\n") }), "not a Weir store's"},
		{change(".sst", func([]byte) []byte { return nil }), "cannot be read"},
		{change(".sst", func(table []byte) []byte { table[10]++; return table }), "cannot be read"},
		{change("MANIFEST-000001", func([]byte) []byte { return nil }), "cannot be read"},
	} {
		dir := t.TempDir()
		for _, target := range []string{filepath.Join(dir, "new"), dir} {
			if _, err := RestoreBackup(bytes.NewReader(c.archive), target); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		}
		if left := names(t, dir); left != lockName {
			t.Errorf("%q left %s", c.want, left)
		}
		_, err := RestoreBackup(bytes.NewReader(good), dir)
		must(t, err)
	}
}

func TestRestoreRefusesAFolderThatHasAStore(t *testing.T) {
	archive, dir := smallBackup(t), t.TempDir()
	for _, name := range []string{"lost+found", "wasm-cache", "restore.tmp/db/000001.sst"} {
		must(t, os.MkdirAll(filepath.Join(dir, name), 0o700))
	}
	must(t, os.WriteFile(filepath.Join(dir, "admin-token"), []byte("x"), 0o600))
	found, err := RestoreBackup(bytes.NewReader(archive), dir)
	if left := names(t, dir); err != nil || found.Queued != 1 || left != "FORMAT LOCK admin-token db lost+found wasm-cache" {
		t.Fatal(found, left, err)
	}
	refused := func(want string) {
		t.Helper()
		if _, err := RestoreBackup(bytes.NewReader(archive), dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	refused("already holds a store")
	// Make the folder look as it does after a crash between the restore's two renames.
	must(t, errors.Join(os.Mkdir(filepath.Join(dir, restoreName), 0o700), os.Rename(filepath.Join(dir, formatName), filepath.Join(dir, restoreName, formatName))))
	refused("already holds a store")
	s, err := Open(options(nil, dir))
	must(t, err)
	defer s.Close()
	refused("another broker is using it")
	if keys, _ := s.countKeys(t); keys["q"] != 1 {
		t.Error(keys)
	}
}
