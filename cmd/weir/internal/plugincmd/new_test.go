package plugincmd

import (
	"testing"
)

func TestCDLine(t *testing.T) {
	t.Parallel()
	for dir, want := range map[string]string{
		"./": "", "a/b.c": "  cd a/b.c\n", "-x": "  cd ./-x\n", "Zoë's $HOME": `  cd 'Zoë'\''s $HOME'` + "\n",
	} {
		if got := cdLine(dir); got != want {
			t.Errorf("%q: got %q, want %q", dir, got, want)
		}
	}
}
