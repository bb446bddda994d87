package doctor

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

// Command is weir doctor.
type Command struct {
	Connections cli.Count `default:"1000000" help:"How many connections the machine is to hold."`
	JSON        bool      `name:"json" help:"Print the checks and the settings as JSON."`
}

// Validate checks the flags. Kong calls it, and reports a failure as a usage error.
func (c *Command) Validate() error {
	if c.Connections < 1 || c.Connections > 100_000_000 {
		return errors.New("--connections must be from 1 to 100000000")
	}
	return nil
}

// Run prints the report, and returns an error if any check has failed.
func (c *Command) Run() error {
	machine, err := Local()
	if err != nil {
		return err
	}
	report := Examine(machine, uint64(c.Connections))
	if c.JSON {
		err = json.NewEncoder(os.Stdout).Encode(report)
	} else {
		_, err = fmt.Print(report)
	}
	if failed := report.Count(Short) + report.Count(Excess); failed > 0 && err == nil {
		return fmt.Errorf("%d of %d checks failed", failed, len(report.Checks))
	}
	return err
}
