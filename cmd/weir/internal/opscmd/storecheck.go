package opscmd

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/weirmq/weir/cmd/weir/internal/adminclient"
	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/termtext"
)

// Store is weir store.
type Store struct {
	Check storeCheckCommand `cmd:"" help:"Check a stopped broker's data folder for damage, and salvage what is readable."`
}

type storeCheckCommand struct {
	Salvage *string               `placeholder:"NEWDIR" help:"Copy all that is readable into this new data folder."`
	Files   adminclient.FileFlags `embed:""`
	Output  cli.OutputFlag        `embed:""`
}

// storeSummary is what weir store check prints.
type storeSummary struct {
	Data          string         `json:"data"`
	Sound         bool           `json:"sound"`
	Sessions      int64          `json:"sessions"`
	Subscriptions int64          `json:"subscriptions"`
	Groups        int64          `json:"groups"`
	Queued        int64          `json:"queued"`
	Retained      int64          `json:"retained"`
	Wills         int64          `json:"wills"`
	Problems      []storeProblem `json:"problems"`
	Unlisted      int64          `json:"unlisted_problems"`
	Stale         bool           `json:"stale"`
	Salvaged      string         `json:"salvaged,omitempty"`
}

type storeProblem struct {
	File string `json:"file"`
	Text string `json:"text"`
}

func (c *storeCheckCommand) Run(ctx context.Context) error {
	data, err := c.Files.DataFolder()
	if err != nil {
		return err
	}
	var target string
	if c.Salvage != nil {
		target = *c.Salvage
		if target == "" {
			return errors.New("--salvage is empty; name a new folder")
		}
	}
	found, err := core.CheckStore(ctx, data, target)
	if err != nil && ctx.Err() != nil {
		return cli.ErrInterrupted
	} else if err != nil {
		return cli.SuggestSudo(err)
	}
	s := storeSummary{
		Data: data, Sound: len(found.Problems) == 0,
		Sessions: found.Sessions, Subscriptions: found.Subscriptions, Groups: found.Groups,
		Queued: found.Queued, Retained: found.Retained, Wills: found.Wills,
		Problems: []storeProblem{}, Unlisted: found.Unlisted, Stale: found.Stale, Salvaged: target,
	}
	for _, p := range found.Problems {
		s.Problems = append(s.Problems, storeProblem(p))
	}
	if err := c.Output.Print(os.Stdout, s, s.text()); err != nil || s.Sound || target != "" {
		return err
	}
	return fmt.Errorf("data folder %s is damaged; restore a backup, or copy what is readable with --salvage NEWDIR", data)
}

func (s *storeSummary) text() string {
	state := "sound"
	if !s.Sound {
		state = "damaged; these are the counts of what is readable"
	}
	rows := table{{"folder", nameText(s.Data)}, {"state", state}}
	rows.add("sessions", fmt.Sprint(s.Sessions))
	rows.add("subscriptions", fmt.Sprint(s.Subscriptions))
	rows.add("shared groups", fmt.Sprint(s.Groups))
	rows.add("queued", fmt.Sprint(s.Queued))
	rows.add("retained", fmt.Sprint(s.Retained))
	rows.add("wills", fmt.Sprint(s.Wills))
	for _, p := range s.Problems {
		rows.add("problem", termtext.Sentence(p.File+" "+p.Text))
	}
	if s.Unlisted > 0 {
		rows.add("problem", fmt.Sprint("and ", s.Unlisted, " more"))
	}
	if s.Stale {
		rows.add("may be lost", "any change that the damaged parts held, also one that no count above misses")
		rows.add("may come back", "delivered messages (also at QoS 2), ended sessions and subscriptions, old retained messages and wills")
	}
	if s.Salvaged != "" {
		rows.add("salvaged to", nameText(s.Salvaged))
	}
	return rows.String()
}
