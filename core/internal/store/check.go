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

	"github.com/weirmq/weir/core/internal/store/commitlog"
	"github.com/weirmq/weir/core/internal/store/dbfiles"
)

// checkAdvice is appended to every error about damage.
const checkAdvice = `run "weir store check" on the folder`

var errNoStore = errors.New("it holds no store; name a broker's data folder")

// Problem describes damage to a store.
type Problem struct {
	// File is a path in the data folder. Text is the rest of a sentence that begins with File.
	File, Text string
}

func (p *Problem) Error() string { return p.File + " " + p.Text }

// maxProblems is the most problems that a Report lists.
const maxProblems = 1000

// Report counts the readable contents of a data folder, and lists its problems.
type Report struct {
	// Queued counts a message once for each session or group that has it, and includes parked messages.
	Sessions, Subscriptions, Groups, Queued, Retained, Wills int64

	Problems []Problem
	// Unlisted counts the problems that did not fit into Problems.
	Unlisted int64
	// Stale is set if deletions and updates may have been lost, so that older records may have reappeared.
	Stale bool

	// fatal is the first problem that keeps a broker from starting.
	fatal *Problem
	// replica is set once a row of package cluster has been seen.
	replica bool
	log     foundLog
}

// warn records a problem that a broker can run with.
func (r *Report) warn(file, format string, args ...any) {
	if len(r.Problems) == maxProblems {
		r.Unlisted++
		return
	}
	r.Problems = append(r.Problems, Problem{file, fmt.Sprintf(format, args...)})
}

// reportFatal records a problem that keeps a broker from starting.
func (r *Report) reportFatal(file, format string, args ...any) {
	r.warn(file, format, args...)
	if r.fatal == nil {
		r.fatal = &Problem{file, fmt.Sprintf(format, args...)}
	}
}

// Check reads all of a data folder that no broker is using, and changes nothing in it. Unless salvageDir is empty, it
// copies the readable records into a new store there. Damage is listed in the report, not returned as an error.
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
	err = buildStore(salvageDir, func(b storeBuilder) (err error) {
		found, err = f.salvage(ctx, b.staged())
		return err
	})
	if err != nil {
		return found, fmt.Errorf("it cannot be salvaged: %w", err)
	}
	return found, nil
}

// limits bound how much of a store is checked, in bytes on disk. tables is how much of the tables is verified against
// checksums. records is the size of the largest store whose records are audited.
type limits struct{ tables, records int64 }

var noLimits = limits{math.MaxInt64, math.MaxInt64}

// examine checks the folder's files, and then audits its records. If a salvager is given, it receives the valid records.
func (f folder) examine(ctx context.Context, limit limits, to *salvager) (Report, error) {
	a := newAudit(to)
	if err := f.examineFormat(&a.Report); err != nil {
		return a.Report, err
	}
	switch info, err := f.fs.Stat(f.path(dbName)); {
	case errors.Is(err, fs.ErrNotExist), err == nil && !info.IsDir():
		a.reportFatal(dbName, "is missing, and with it all that was stored")
		return a.Report, nil
	case err != nil:
		return a.Report, err
	}
	files, err := dbfiles.Inspect(f.fs, f.path(dbName), limit.tables)
	if err != nil {
		return a.Report, err
	}
	for _, p := range files.Problems {
		a.reportFatal(dbName+"/"+p.File, "%s%s", p.Text, lossText(p))
	}
	a.Stale = files.Stale()
	format, _ := f.readFormat() // examineFormat has reported any error
	if err := f.examineLog(&a.Report, format); err != nil {
		return a.Report, err
	}
	if files.Bytes+a.log.bytes() > limit.records {
		return a.Report, nil
	}
	whole := a.Report
	defer a.closePayloads()
	err = files.Scan(a.log.changes(), func(file string, key, value []byte) error {
		a.record(file, key, value)
		return cmp.Or(context.Cause(ctx), to.failure(), a.err)
	})
	if err == nil {
		a.finish()
	}
	if format.node != "" && !a.replica && to == nil {
		// The installation of a snapshot was interrupted, so the records may disagree; see Replica.Install.
		return whole, err
	}
	return a.Report, err
}

// examineFormat checks the FORMAT file. It returns errNoStore if the folder is new, or its first start was interrupted.
func (f folder) examineFormat(r *Report) error {
	format, err := f.readFormat()
	problem, unreadable := errors.AsType[*Problem](err)
	if format.exists() || err != nil && !unreadable {
		return err
	}
	switch used, err := f.used(); {
	case err != nil:
		return err
	case unreadable && !used:
		return fmt.Errorf("its %w; name another folder", problem)
	case unreadable:
		r.reportFatal(problem.File, "%s", problem.Text)
	case !used:
		return errNoStore
	case !f.restoreInterrupted():
		r.reportFatal(formatName, "is missing, although %s/ holds data", dbName)
	}
	return nil
}

// used reports whether anything has been stored in the folder.
func (f folder) used() (bool, error) {
	used, err := dbfiles.Used(f.fs, f.path(dbName))
	if used || err != nil {
		return used, err
	}
	// Pebble is first written after FORMAT, so the commit log matters only if Pebble's files are lost too.
	log, err := commitlog.List(f.fs, f.path(dbName))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	contents, err := log.Inspect()
	return err == nil && (len(contents.Changes) > 0 || contents.Start > 1), err
}

// examineLog reads the commit log, if the store has one, and reports its damage.
func (f folder) examineLog(r *Report, format storeFormat) (err error) {
	var log foundLog
	if log.folder, err = commitlog.List(f.fs, f.path(dbName)); err != nil || log.folder.Empty() && format.version < 2 {
		return err
	}
	if log.Contents, err = log.folder.Inspect(); err != nil {
		return err
	}
	if log.Start == 0 && len(log.Problems) == 0 && format.version >= 2 {
		log.Problems = []commitlog.Problem{{File: "*" + commitlog.Suffix, Text: "is missing or damaged: the commit log has no commit"}}
	}
	for _, p := range log.Problems {
		r.reportFatal(logProblem(&p).File, "%s", p.Text)
	}
	r.log, r.Stale = log, r.Stale || len(log.Problems) > 0
	return nil
}

// lossText names the kinds of record in the range of keys that a problem may have destroyed.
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
		{subscriberSpace, subscriberSpace, "sessions and subscriptions"},
		{positionSpace, entrySpace, "queues"},
		{retainedSpace, retainedSpace, "retained messages"},
		{parkedSpace, parkedSpace, "parked messages"},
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
