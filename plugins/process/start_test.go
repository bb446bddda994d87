package process_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins/process"
)

// certificate returns a certificate in the encoding of go-plugin's handshake.
func certificate(t *testing.T) string {
	public, private, _ := ed25519.GenerateKey(nil)
	der, err := x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), public, private)
	if err != nil {
		t.Fatal(err)
	}
	return base64.RawStdEncoding.EncodeToString(der)
}

func TestStartSaysWhyItFailed(t *testing.T) {
	dir := t.TempDir()
	file := func(name, text string, mode os.FileMode) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), mode); err != nil {
			t.Fatal(err)
		}
		return path
	}
	scriptedPath := script(t, roleCommand("scripted"))
	greeting := func(line string) string { return script(t, "echo '"+line+"'; exec sleep 1000") }
	for _, tc := range []struct {
		name, path, setup, want string
		timeout                 time.Duration
	}{
		{name: "missing", path: filepath.Join(dir, "none"), want: "no such file"},
		{name: "in PATH only", path: "true", want: "no such file"},
		{name: "directory", path: dir, want: "it is a directory"},
		{name: "not executable", path: file("plain", "", 0o644), want: "it is not executable"},
		{name: "not a program", path: file("junk", "junk", 0o755), want: "it is not an executable for"},
		{name: "no interpreter", path: file("lost", "#!"+dir+"/none\n", 0o755), want: "interpreter"},
		{name: "not a plugin", path: script(t, "echo hello"), want: "it is not a Weir plugin"},
		{name: "early exit", path: script(t, "echo one >&2; printf two >&2; exit 7"), want: "(exit status 7); it said: one two"},
		{name: "silent", path: script(t, "sleep 1000"), timeout: 50 * time.Millisecond, want: "handshake: timed out after 50ms"},
		{name: "version", path: greeting("1|2|unix|s|grpc"), want: "version 2 of the plugin protocol"},
		{name: "core version", path: greeting("9|1|unix|s|grpc"), want: "its handshake is invalid"},
		{name: "not gRPC", path: greeting("1|1|unix|s|netrpc"), want: "its handshake is invalid"},
		{name: "TLS", path: greeting("1|1|unix|s|grpc|" + certificate(t)), want: "without TLS"},
		{name: "no server", path: greeting("1|1|unix|" + dir + "/none|grpc"), want: "does not serve the address"},
		{name: "setup fails", path: scriptedPath, setup: "fail", want: "its setup failed: no database at all"},
		{name: "setup panics", path: scriptedPath, setup: "panic", want: "its setup failed: panic: no luck"},
		{name: "setup exits", path: scriptedPath, setup: "exit", want: "it exited (exit status 3); it said: giving up"},
		{name: "setup hangs", path: scriptedPath, setup: "hang", timeout: 300 * time.Millisecond, want: "timed out after 300ms"},
		{name: "no hooks", path: scriptedPath, setup: "empty", want: "it has no hooks"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if tc.timeout == 0 {
				tc.timeout = testTimeout
			}
			r := newRig(t, map[string]string{"setup": tc.setup})
			_, err := process.Start(t.Context(), tc.path, r.host, process.Options{StartTimeout: tc.timeout})
			if err == nil || !strings.Contains(err.Error(), tc.want) || strings.Contains(err.Error(), "\n") {
				t.Errorf("got %q; want one line with %q", err, tc.want)
			}
			t.Log(err)
		})
	}
}

func TestContextBoundsOnlyTheStart(t *testing.T) {
	path := script(t, roleCommand("scripted"))
	r := newRig(t, map[string]string{"setup": "hang"})
	ctx, cancel := context.WithCancel(t.Context())
	failed := make(chan error)
	go func() {
		_, err := process.Start(ctx, path, r.host, process.Options{StartTimeout: testTimeout})
		failed <- err
	}()
	r.awaitCount("hanging", 1)
	cancel()
	if err := <-failed; !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}

	r = newRig(t, nil)
	ctx, cancel = context.WithCancel(t.Context())
	r.link(process.Start(ctx, path, r.host, process.Options{Timeout: testTimeout, StartTimeout: testTimeout}))
	pid := r.pid()
	cancel()
	if r.pid() != pid {
		t.Error("the plugin was restarted")
	}
}

func TestSurroundings(t *testing.T) {
	t.Chdir(filepath.Dir(script(t, roleCommand("scripted"))))
	long := filepath.Join(t.TempDir(), strings.Repeat("d", 120))
	if err := os.Mkdir(long, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", long)
	t.Setenv("WEIR_CLUSTER_SECRET", "hush")
	t.Setenv("TZ", "UTC")
	r := newRig(t, map[string]string{"token": "hush"})
	r.link(process.Start(t.Context(), "plugin", r.host, process.Options{Timeout: testTimeout, StartTimeout: testTimeout}))

	if seen := string(r.do("environment").Message.Payload); strings.Contains(seen, "hush") || !strings.Contains(seen, "TZ=UTC") {
		t.Errorf("the plugin sees:\n%s", seen)
	}
	if group, err := syscall.Getpgid(r.pid()); err != nil || group == syscall.Getpgrp() {
		t.Errorf("the plugin is in the broker's process group (%v)", err)
	}
	r.do("print")
	r.awaitLog(`level=INFO msg="plugin says" plugin=test text="to stdout"`)
	r.awaitLog(`level=WARN msg="plugin says" plugin=test text="to stderr"`)
}
