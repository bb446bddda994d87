package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core/internal/store/dbfiles"
)

// checkAdvice ends every error about damage.
const checkAdvice = `run "weir store check" on the folder`

var errNoStore = errors.New("it holds no store; name a broker's data folder")

// Problem is damage to a store.
type Problem struct {
	// File is a path in the data folder. Text goes on from it to a sentence.
	File, Text string
}

func (p *Problem) Error() string { return p.File + " " + p.Text }

// maxProblems bounds those that a Report lists.
const maxProblems = 1000

// Report is what a data folder holds that can be read, and what is wrong with it.
type Report struct {
	// Queued counts a message once for each session or group that has it.
	Sessions, Subscriptions, Groups, Queued, Retained, Wills int64

	Problems []Problem
	// Unlisted counts the problems beyond those.
	Unlisted int64
	// Stale is set if deletions and replacements may have been lost, so that older records show again.
	Stale bool

	// fatal is the first problem that a broker must not start on.
	fatal *Problem
	// replica is set once a row of a cluster has been seen.
	replica bool
}

// warn notes a problem that a broker can run with.
func (r *Report) warn(file, format string, args ...any) {
	if len(r.Problems) == maxProblems {
		r.Unlisted++
		return
	}
	r.Problems = append(r.Problems, Problem{file, fmt.Sprintf(format, args...)})
}

// condemn notes a problem that it cannot.
func (r *Report) condemn(file, format string, args ...any) {
	if r.warn(file, format, args...); r.fatal == nil {
		r.fatal = &Problem{file, fmt.Sprintf(format, args...)}
	}
}

// Check reads all of a data folder that no broker is using, and changes nothing in it. Unless
// salvageDir is empty, it copies what is readable into a new store there. Damage is no error.
func Check(ctx context.Context, dir, salvageDir string) (found Report, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("data folder %s: %w", dir, err)
		}
	}()
	f := folder{vfs.Default, dir}
	lock, err := f.lockForReading()
	if err != nil {
		return found, err
	}
	defer lock.Close()
	if salvageDir == "" {
		return f.examine(ctx, noLimits, nil)
	}
	if err := f.checkSalvage(salvageDir); err != nil {
		return found, err
	}
	err = buildStore(salvageDir, func(r restoration) (err error) {
		found, err = f.salvage(ctx, r.staged())
		return err
	})
	if err != nil {
		return found, fmt.Errorf("it cannot be salvaged: %w", err)
	}
	return found, nil
}

// limits bound the reading of a store, in bytes on disk: how much of the tables is held to its
// checksums, and up to what size of store the records are audited.
type limits struct{ tables, records int64 }

var noLimits = limits{math.MaxInt64, math.MaxInt64}

// examine checks the folder's files, and then its records, which it passes to a salvager unless that is nil.
func (f folder) examine(ctx context.Context, most limits, to *salvager) (Report, error) {
	a := newAudit(to)
	if err := f.examineFormat(&a.Report); err != nil {
		return a.Report, err
	}
	switch info, err := f.fs.Stat(f.path(dbName)); {
	case errors.Is(err, fs.ErrNotExist), err == nil && !info.IsDir():
		a.condemn(dbName, "is missing, and with it all that was stored")
		return a.Report, nil
	case err != nil:
		return a.Report, err
	}
	files, err := dbfiles.Inspect(f.fs, f.path(dbName), most.tables)
	if err != nil {
		return a.Report, err
	}
	for _, p := range files.Problems {
		a.condemn(dbName+"/"+p.File, "%s%s", p.Text, lossText(p))
	}
	if a.Stale = files.Stale(); files.Bytes > most.records {
		return a.Report, nil
	}
	whole := a.Report
	err = files.Scan(func(file string, key, value []byte) error {
		a.record(file, key, value)
		return cmp.Or(context.Cause(ctx), to.failure())
	})
	if err == nil {
		a.finish()
	}
	if node, _, _ := f.readFormat(); node != "" && !a.replica && to == nil { // see Replica.Install
		return whole, err
	}
	return a.Report, err
}

// examineFormat returns errNoStore for a new folder, and for one whose first start was cut short.
func (f folder) examineFormat(r *Report) error {
	exists, err := f.checkFormat()
	problem, unreadable := errors.AsType[*Problem](err)
	if exists || err != nil && !unreadable {
		return err
	}
	switch used, err := dbfiles.Used(f.fs, f.path(dbName)); {
	case err != nil:
		return err
	case unreadable && !used:
		return fmt.Errorf("its %w; name another folder", problem)
	case unreadable:
		r.condemn(problem.File, "%s", problem.Text)
	case !used:
		return errNoStore
	case !f.amidRestore():
		r.condemn(formatName, "is missing, although %s/ holds data", dbName)
	}
	return nil
}

// lossText says what kinds of record lie in the range of keys that a problem has taken.
func lossText(p dbfiles.Problem) string {
	if len(p.From) == 0 || len(p.To) == 0 {
		return ""
	}
	var kinds []string
	for _, kind := range []struct {
		first, last byte
		name        string
	}{
		{bodySpace, refsSpace, "messages for several sessions"},
		{ownerSpace, ownerSpace, "sessions and subscriptions"},
		{positionSpace, entrySpace, "queues"},
		{retainedSpace, retainedSpace, "retained messages"},
		{willSpace, willSpace, "wills"},
	} {
		if p.From[0] <= kind.last && kind.first <= p.To[0] {
			kinds = append(kinds, kind.name)
		}
	}
	if kinds == nil {
		return ""
	}
	return " (it may have held " + strings.Join(kinds, ", ") + ")"
}
