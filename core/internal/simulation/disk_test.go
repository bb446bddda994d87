package simulation

import (
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/weirmq/weir/core/internal/store/commitlog"
)

// disk is an in-memory file system for one incarnation of the broker. When the power is cut, disk makes a copy of
// what would survive. The broker keeps running on the original, but its later writes are discarded.
type disk struct {
	vfs.FS
	mem      *vfs.MemFS
	random   *rand.Rand
	skipSync func(path string) bool // may be nil
	onCut    func()                 // runs just before the copy is made

	mu       sync.Mutex
	gate     chan struct{} // while it is set, syncs of the commit log block
	trigger  *trigger
	tables   map[string]vfs.DiskWriteCategory // the tables that are being written
	survivor *vfs.MemFS
	cutIn    []vfs.DiskWriteCategory
}

// trigger cuts the power just before a chosen write, sync or other change to the file system.
type trigger struct {
	after    vfs.DiskWriteCategory // if set, counting starts when a file of this kind is created
	changes  int                   // how many changes succeed before the cut
	unsynced int                   // the percentage of unsynced data that survives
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
	if f := d.trigger; f != nil && f.after == "" {
		f.changes--
		if f.changes < 0 {
			for range 20 { // let an acknowledgement that wrongly does not wait for this change go out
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
	if gate != nil && syncs && strings.HasSuffix(op.Path, commitlog.Suffix) {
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
	d.trigger = nil
	if d.survivor != nil {
		return
	}
	if d.skipSync != nil { // Pebble believes its tables are synced, and need not cope with partial ones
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

// afterRestart returns the file system that the next broker will find.
func (d *disk) afterRestart() *vfs.MemFS {
	if d.dead() {
		return d.survivor
	}
	return d.mem
}

// arm sets the trigger, or removes it if f is nil.
func (d *disk) arm(f *trigger) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.trigger = nil
	if f != nil {
		d.trigger = new(*f)
	}
}

// disarm removes the trigger, and returns what was left of it.
func (d *disk) disarm() (f *trigger) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f, d.trigger = d.trigger, nil
	return f
}

// stall blocks the syncs of the commit log, or unblocks them.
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

// stalled takes no lock, so only the goroutine that calls stall may call it.
func (d *disk) stalled() bool { return d.gate != nil }

func (d *disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: 1 << 40}, nil
}

func (d *disk) Create(name string, kind vfs.DiskWriteCategory) (vfs.File, error) {
	d.mu.Lock()
	if kind == flushing || kind == compacting {
		d.tables[name] = kind
	}
	if d.trigger != nil && d.trigger.after == kind {
		d.trigger.after = ""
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
		return &unsyncedFile{File: f, syncsFirst: strings.HasSuffix(name, commitlog.Suffix)}
	}
	return f
}

// unsyncedFile only pretends to sync.
type unsyncedFile struct {
	vfs.File
	// syncsFirst makes the first SyncData real. A broker would notice an empty segment, and refuse to start.
	syncsFirst bool
}

func (*unsyncedFile) Sync() error                { return nil }
func (*unsyncedFile) SyncTo(int64) (bool, error) { return false, nil }

func (f *unsyncedFile) SyncData() error {
	if !f.syncsFirst {
		return nil
	}
	f.syncsFirst = false
	return f.File.SyncData()
}
