package e2e

import (
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func runWithVariables(t *testing.T, variables []string, args ...string) Result {
	t.Helper()
	cmd := Command(t, args...)
	cmd.Env = append(cmd.Env, variables...)
	result := Run(t, cmd)
	if strings.Contains(result.Stdout+result.Stderr, "hunter2") {
		t.Errorf("a value is in the output: %s%s", result.Stdout, result.Stderr)
	}
	return result
}

func TestAMisspelledVariableGetsAWarning(t *testing.T) {
	t.Parallel()
	var variables, warnings []string
	for name, advice := range map[string]string{
		"WEIR_PASWORD_FILE":   "did you mean WEIR_PASSWORD_FILE?",
		"WEIR_MAX_KEEP_ALIVE": "did you mean WEIR_MAX_KEEPALIVE?",
		"WEIR_LSITEN":         "did you mean WEIR_LISTEN?",
		"WEIR_DATA_DIR":       "did you mean WEIR_DATA?",
		"WEIR_TLS_CRT":        "did you mean WEIR_TLS_CERT?",
		"weir_log_level":      "did you mean WEIR_LOG_LEVEL?",
		"WEIR_ADMIN_TOKN":     "did you mean WEIR_ADMIN_TOKEN?",
		"WEIR_PORT":           "--help lists the variables",
	} {
		variables, warnings = append(variables, name+"=hunter2"), append(warnings, name+" is unknown, and has no effect; "+advice)
	}
	runWithVariables(t, variables, "config", "check", "--admin", "off").Expect(0, warnings...)
	runWithVariables(t, variables, "serve", "--acl-file", "missing").Expect(1, warnings...)
	if stderr := runWithVariables(t, variables, "status", "--admin", "off").Expect(1, "WEIR_ADMIN_TOKN").Stderr; strings.Contains(stderr, "LISTEN") {
		t.Errorf("weir status warns of a variable that it would not read: %s", stderr)
	}
}

func TestVariablesOfOtherCommandsAndOfKubernetesGetNoWarning(t *testing.T) {
	t.Parallel()
	variables := strings.Fields(`WEIR_ADMIN_TOKEN=hunter2 WEIR_ADMIN_CA=ca.pem WEIR_PASSWORD=hunter2 WEIR_BENCH_PASSWORD=hunter2
		WEIR_EMPTY= WEIRD=1 WEIR_SERVICE_HOST=192.0.2.1 WEIR_SERVICE_PORT=1883 WEIR_SERVICE_PORT_MQTT_TLS=8883
		WEIR_PORT=tcp://192.0.2.1:1883 WEIR_PORT_1883_TCP=tcp://192.0.2.1:1883 WEIR_PORT_1883_TCP_PROTO=tcp
		WEIR_PORT_1883_TCP_PORT=1883 WEIR_PORT_1883_TCP_ADDR=192.0.2.1 WEIR_ADMIN_SERVICE_HOST=192.0.2.2
		WEIR_ADMIN_PORT=tcp://192.0.2.2:9883 WEIR_NODE_0_PORT_53_UDP=udp://192.0.2.3:53`)
	if stderr := runWithVariables(t, variables, "config", "check", "--admin", "off").Expect(0).Stderr; stderr != "" {
		t.Error(stderr)
	}
}
