package simulation

import (
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// disk is a file system in memory, for one life of the broker. When its power is cut, a copy is
// made of what would be left. The broker goes on with the original, but nothing that it does counts.
type disk struct {
	vfs.FS
	mem      *vfs.MemFS
	random   *rand.Rand
	skipSync func(path string) bool // may be nil
	onCut    func()                 // runs just before the copy is made

	mu       sync.Mutex
	gate     chan struct{} // while it is set, the log cannot be synced
	fuse     *fuse
	tables   map[string]vfs.DiskWriteCategory // those that are being written
	survivor *vfs.MemFS
	cutIn    []vfs.DiskWriteCategory
}

// fuse cuts the power in place of a write, a sync or another change to the file system.
type fuse struct {
	after    vfs.DiskWriteCategory // if set, it is lit by the next file of this kind
	changes  int                   // how many it lets through
	unsynced int                   // the percentage of what was not synced that survives
}

const (
	flushing   vfs.DiskWriteCategory = "pebble-memtable-flush"
	compacting vfs.DiskWriteCategory = "pebble-compaction"
)

func newDisk(mem *vfs.MemFS, random *rand.Rand, skipSync func(string) bool, onCut func()) *disk {
	d := &disk{mem: mem, random: random, skipSync: skipSync, onCut: onCut, tables: map[string]vfs.DiskWriteCategory{}}
	d.FS = errorfs.Wrap(mem, errorfs.InjectorFunc(d.before))
	return d
}

func (d *disk) before(op errorfs.Op) error {
	if op.Kind.ReadOrWrite() == errorfs.OpIsRead {
		return nil
	}
	syncs := op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData
	d.mu.Lock()
	if f := d.fuse; f != nil && f.after == "" {
		if f.changes--; f.changes < 0 {
			for range 20 { // an acknowledgement that does not wait for this change gets its chance
				runtime.Gosched()
			}
			d.cutLocked(f.unsynced)
		}
	}
	if syncs {
		delete(d.tables, op.Path)
	}
	gate := d.gate
	d.mu.Unlock()
	if gate != nil && syncs && strings.HasSuffix(op.Path, ".log") {
		<-gate
	}
	return nil
}

func (d *disk) cut(unsynced int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cutLocked(unsynced)
}

func (d *disk) cutLocked(unsynced int) {
	if d.fuse = nil; d.survivor != nil {
		return
	}
	if d.skipSync != nil { // Pebble need not cope with shreds of its tables
		unsynced = 0
	}
	d.onCut()
	d.survivor = d.mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: unsynced, RNG: d.random})
	for _, kind := range d.tables {
		d.cutIn = append(d.cutIn, kind)
	}
}

func (d *disk) dead() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.survivor != nil
}

// remains returns what the next broker will find.
func (d *disk) remains() *vfs.MemFS {
	if d.dead() {
		return d.survivor
	}
	return d.mem
}

// light sets the fuse, or with nil removes it.
func (d *disk) light(f *fuse) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fuse = nil; f != nil {
		d.fuse = new(*f)
	}
}

// stall holds up, or lets go on, the syncs of the log.
func (d *disk) stall(stalled bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if stalled && d.gate == nil {
		d.gate = make(chan struct{})
	} else if !stalled && d.gate != nil {
		close(d.gate)
		d.gate = nil
	}
}

// stalled is for the goroutine that calls stall.
func (d *disk) stalled() bool { return d.gate != nil }

func (d *disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: 1 << 40}, nil
}

func (d *disk) Create(name string, kind vfs.DiskWriteCategory) (vfs.File, error) {
	d.mu.Lock()
	if kind == flushing || kind == compacting {
		d.tables[name] = kind
	}
	if d.fuse != nil && d.fuse.after == kind {
		d.fuse.after = ""
	}
	d.mu.Unlock()
	f, err := d.FS.Create(name, kind)
	return d.wrap(name, f), err
}

func (d *disk) ReuseForWrite(old, name string, kind vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := d.FS.ReuseForWrite(old, name, kind)
	return d.wrap(name, f), err
}

func (d *disk) OpenDir(name string) (vfs.File, error) {
	f, err := d.FS.OpenDir(name)
	return d.wrap(name, f), err
}

func (d *disk) wrap(name string, f vfs.File) vfs.File {
	if f != nil && d.skipSync != nil && d.skipSync(name) {
		return unsyncedFile{f}
	}
	return f
}

// unsyncedFile only pretends to sync.
type unsyncedFile struct{ vfs.File }

func (unsyncedFile) Sync() error                { return nil }
func (unsyncedFile) SyncData() error            { return nil }
func (unsyncedFile) SyncTo(int64) (bool, error) { return false, nil }
