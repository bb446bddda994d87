package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// The test runs the unit's ExecReload commands as systemd does: in order, up to the first that fails.
func TestTheUnitReloadsWhileTheJWKSIsDown(t *testing.T) {
	t.Parallel()
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}]}`)
	}))
	defer issuer.Close()
	dir := t.TempDir()
	users, acl := filepath.Join(dir, "users"), WriteFile(t, filepath.Join(dir, "acl"), "pattern old\n")
	Run(t, Command(t, "passwd", "-b", users, "anna", "old")).Expect(0)
	config := WriteFile(t, filepath.Join(dir, "weir.toml"),
		fmt.Sprintf("jwt_jwks = %q\njwt_algorithm = 'EdDSA'\npassword_file = %q\nacl_file = %q\n", issuer.URL, users, acl))
	s := Serve(t, "--config", config)

	issuer.Close()
	Run(t, Command(t, "passwd", "-b", users, "anna", "new")).Expect(0)
	WriteFile(t, acl, "pattern new\n")
	unit, err := os.ReadFile("../packaging/weir.service")
	Must(t, err)
	local := strings.NewReplacer("/usr/bin/weir", Binary(), "/etc/weir/weir.toml", config, "/bin/kill", "kill", "$MAINPID", fmt.Sprint(s.Cmd.Process.Pid))
	var commands []string
	for _, line := range regexp.MustCompile(`(?m)^ExecReload=(.*)`).FindAllStringSubmatch(string(unit), -1) {
		commands = append(commands, local.Replace(line[1]))
	}
	if output, status := Execute(t, "sh", "-c", strings.Join(commands, " && ")); status == 0 || !strings.Contains(output, "JWKS") {
		t.Errorf("the reload does not report the problem: status %d, %s", status, output)
	}
	s.AwaitLog(`"msg":"reloaded"`, `"problems":1`)
	s.Connect("c", User("anna", "new")).Subscribe("new", 0)
}
