package e2e

import (
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestMain(m *testing.M) { weirtest.Main(m) }
