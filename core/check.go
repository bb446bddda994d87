package core

import (
	"context"
	"errors"

	"github.com/weirmq/weir/core/internal/store"
)

// StoreReport is what [CheckStore] could read in a data folder, and what is wrong with it.
type StoreReport struct {
	// Queued counts a message once for each session or shared group that has it.
	Sessions, Subscriptions, Groups, Queued, Retained, Wills int64
	// Problems is empty for a sound store. File is a path in the folder, and Text says what is wrong with it.
	Problems []struct{ File, Text string }
	// Unlisted counts the problems beyond the first thousand.
	Unlisted int64
	// Stale is set if the damage may have undone deletions and replacements.
	Stale bool
}

// CheckStore reads all of a data folder that no broker is using, and changes nothing in it. Unless
// salvageDir is "", it also copies what is readable into a new store there, or on an error, leaves
// none. Damage is no error: it is in the report.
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
