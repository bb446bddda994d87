package core

import (
	"context"
	"errors"

	"github.com/weirmq/weir/core/internal/store"
)

// StoreReport counts what [CheckStore] could read in a data folder, and lists the problems that it found.
type StoreReport struct {
	// Queued counts a message once for each session or shared subscription group that has it queued.
	Sessions, Subscriptions, Groups, Queued, Retained, Wills int64
	// Problems is empty for an undamaged store. File is a path in the folder, and Text says what is wrong with that file.
	Problems []struct{ File, Text string }
	// Unlisted counts the problems beyond the first thousand.
	Unlisted int64
	// Stale is set if the damage may have undone deletions and updates, so that older records may have reappeared.
	Stale bool
}

// CheckStore reads all of a data folder that no broker is using, and changes nothing in it. Unless salvageDir is "",
// it also copies the readable records into a new store there; after an error, it leaves no new store behind. Damage
// is listed in the report, not returned as an error.
func CheckStore(ctx context.Context, dataDir, salvageDir string) (StoreReport, error) {
	if dataDir == "" {
		return StoreReport{}, errors.New("no data folder is named")
	}
	found, err := store.Check(ctx, dataDir, salvageDir)
	if err != nil {
		return StoreReport{}, err
	}
	report := StoreReport{
		Sessions: found.Sessions, Subscriptions: found.Subscriptions, Groups: found.Groups, Queued: found.Queued,
		Retained: found.Retained, Wills: found.Wills, Unlisted: found.Unlisted, Stale: found.Stale,
	}
	for _, p := range found.Problems {
		report.Problems = append(report.Problems, p)
	}
	return report, nil
}
