package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func addUser(t *testing.T, path, name string) {
	t.Helper()
	if output, status := Execute(t, Binary(), "passwd", "-b", path, name, "pw-"+name); status != 0 {
		t.Fatal(output)
	}
}

func TestReloadOfPasswordsAndACL(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		dir := t.TempDir()
		passwords, rules := filepath.Join(dir, "passwd"), WriteFile(t, filepath.Join(dir, "acl"), "pattern a/#\nuser ann\ntopic b/#\n")
		addUser(t, passwords, "ann")
		s := Serve(t, "--password-file", passwords, "--acl-file", rules)
		s.SendConnect("x").Expect("CONNACK 0x87")
		s.SendConnect("x", User("ben", "pw-ben")).Expect("CONNACK 0x86")
		c := s.Connect("c", User("ann", "pw-ann"))
		c.Subscribe("#", 0)
		c.Send(c.Message("b/1", "", 0))
		c.Receive(`b/1 ""`)

		addUser(t, passwords, "ben")
		WriteFile(t, rules, "pattern a/#\nuser ben\ntopic b/#\n")
		s.Reload()
		ben := s.Connect("ben", User("ben", "pw-ben"))
		check := func() {
			ben.Publish("b/2", "", 1)
			ben.Publish("a/2", "", 1)
			c.Receive(`a/2 ""`)
		}
		check()

		WriteFile(t, rules, "topic readwrite #\nnonsense\n")
		addUser(t, passwords, "cy")
		s.Reload()
		s.AwaitLog("the old version stays", "acl line 2")
		check()
		s.Connect("cy", User("cy", "pw-cy"))

		Must(t, os.Remove(passwords))
		s.Reload()
		s.AwaitLog("the old version stays", "no such file")
		s.Connect("cy", User("cy", "pw-cy"))
	})
}

func TestReloadOfTheConfigFile(t *testing.T) {
	t.Parallel()
	dir, tenant := t.TempDir(), GoPlugin(t, goTenant, "tenant-process")
	config, link := filepath.Join(dir, "weir.toml"), filepath.Join(dir, "policy")
	Must(t, os.Symlink(tenant, link))
	configure := func(plugin, more string) { WriteFile(t, config, fmt.Sprintf("plugin = [%q]\n%s\n", plugin, more)) }
	configure(link+",token=one", "")
	s := Serve(t, "--config", config)
	c := s.Connect("c", User("u", "one"))
	inForce := func(token, other string) {
		t.Helper()
		s.Connect("x", User("u", token))
		s.SendConnect("x", User("u", other)).Expect("CONNACK 0x86")
		c.Publish("u/t", "", 1)
	}

	configure(link+",token=two", "max_inflight = 5")
	s.Reload()
	s.AwaitLog("need a restart")
	inForce("two", "one")

	configure(link+",token=three", "max_inflight = ")
	s.Reload()
	s.AwaitLog("the settings stay", "weir.toml line 2")
	inForce("two", "three")

	configure(filepath.Join(dir, "misspelt")+",token=three", "")
	s.Reload()
	s.AwaitLog("reload failed", "misspelt")
	inForce("two", "three")

	WriteFile(t, config, "")
	s.Reload()
	s.AwaitLog("reload failed", "restart")
	inForce("two", "three")

	configure(link+",token=three", "")
	WriteFile(t, link, "#!/bin/sh\necho it is broken >&2\n")
	s.Reload()
	s.AwaitLog("the old version stays", "it is broken")
	inForce("two", "three")
}

func TestReloadsLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	s := Serve(t, "--plugin", GoPlugin(t, goTenant, "tenant-process")+",token=t")
	c := s.Connect("c", User("u", "t"))
	descriptors := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Cmd.Process.Pid))
		Must(t, err)
		return len(entries)
	}
	before := descriptors()
	for range 20 {
		s.Reload()
		c.Publish("u/t", "", 1)
	}
	Eventually(t, "the descriptors are back", func() bool { return descriptors() <= before })
}

func TestTokensBesidePasswordsAndAnACL(t *testing.T) {
	t.Parallel()
	dir, secret := t.TempDir(), strings.Repeat("secret", 6)
	passwords := filepath.Join(dir, "passwd")
	addUser(t, passwords, "ann")
	s := Serve(t, "--password-file", passwords, "--jwt-secret-file", WriteFile(t, filepath.Join(dir, "secret"), secret+"\n"),
		"--acl-file", WriteFile(t, filepath.Join(dir, "acl"), "user ann\ntopic #\npattern deny fleet/locked\n"))
	claims := func(life time.Duration) string {
		return SignedToken(secret, fmt.Sprintf(`{"sub":"truck","exp":%d,"publish":"fleet/#","subscribe":["fleet/%%u"]}`, time.Now().Add(life).Unix()))
	}
	s.SendConnect("x", User("truck", claims(-time.Minute))).Expect("CONNACK 0x86")
	c := s.Connect("truck", User("whoever", claims(time.Hour)), Persistent)
	c.Subscribe("fleet/+", 1)
	c.Send(c.Message("fleet/locked", "", 1), c.Message("office", "", 1), c.Message("fleet/van", "", 1))
	c.Expect("PUBACK * 0x87", "PUBACK * 0x87", "PUBACK *")

	s.Kill()
	s.Start()
	ann := s.Connect("ann", User("ann", "pw-ann"))
	ann.Publish("fleet/van", "", 1)
	ann.Publish("fleet/truck", "go", 1)
	c = s.SendConnect("truck", Method("JWT", claims(time.Hour)), Persistent)
	c.Expect("CONNACK 0x00 present")
	c.Receive(`fleet/truck "go" qos=1 id=*`)
	c.Send(Auth(mqtt.ReAuthenticate, "JWT", claims(4*time.Second)))
	c.ExpectEnd(`AUTH 0x00 ""`, "DISCONNECT 0xA0")
}
