package main

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func addUser(t *testing.T, path, name string) {
	t.Helper()
	if output, status := execute(t, binary, "passwd", "-b", path, name, "pw-"+name); status != 0 {
		t.Fatal(output)
	}
}

func TestReloadOfPasswordsAndACL(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		dir := t.TempDir()
		passwords, rules := filepath.Join(dir, "passwd"), write(t, filepath.Join(dir, "acl"), "pattern a/#\nuser ann\ntopic b/#\n")
		addUser(t, passwords, "ann")
		s := serve(t, "--password-file", passwords, "--acl-file", rules)
		s.hello("x").Expect("CONNACK 0x87")
		s.hello("x", User("ben", "pw-ben")).Expect("CONNACK 0x86")
		c := s.connect("c", User("ann", "pw-ann"))
		c.Subscribe("#", 0)
		c.Send(c.Message("b/1", "", 0))
		c.Receive(`b/1 ""`)

		addUser(t, passwords, "ben")
		write(t, rules, "pattern a/#\nuser ben\ntopic b/#\n")
		s.reload()
		ben := s.connect("ben", User("ben", "pw-ben"))
		check := func() {
			ben.Publish("b/2", "", 1)
			ben.Publish("a/2", "", 1)
			c.Receive(`a/2 ""`)
		}
		check()

		write(t, rules, "topic readwrite #\nnonsense\n")
		addUser(t, passwords, "cy")
		s.reload()
		s.logged("the old version stays", "acl line 2")
		check()
		s.connect("cy", User("cy", "pw-cy"))

		must(t, os.Remove(passwords))
		s.reload()
		s.logged("the old version stays", "no such file")
		s.connect("cy", User("cy", "pw-cy"))
	})
}

func TestReloadOfTheConfigFile(t *testing.T) {
	t.Parallel()
	dir, tenant := t.TempDir(), goPlugin(t, goTenant, "tenant-process")
	config, link := filepath.Join(dir, "weir.toml"), filepath.Join(dir, "policy")
	must(t, os.Symlink(tenant, link))
	configure := func(plugin, more string) { write(t, config, fmt.Sprintf("plugin = [%q]\n%s\n", plugin, more)) }
	configure(link+",token=one", "")
	s := serve(t, "--config", config)
	c := s.connect("c", User("u", "one"))
	inForce := func(token, other string) {
		t.Helper()
		s.connect("x", User("u", token))
		s.hello("x", User("u", other)).Expect("CONNACK 0x86")
		c.Publish("u/t", "", 1)
	}

	configure(link+",token=two", "max_inflight = 5")
	s.reload()
	s.logged("need a restart")
	inForce("two", "one")

	configure(link+",token=three", "max_inflight = ")
	s.reload()
	s.logged("the settings stay", "weir.toml line 2")
	inForce("two", "three")

	configure(filepath.Join(dir, "misspelt")+",token=three", "")
	s.reload()
	s.logged("reload failed", "misspelt")
	inForce("two", "three")

	write(t, config, "")
	s.reload()
	s.logged("reload failed", "restart")
	inForce("two", "three")

	configure(link+",token=three", "")
	write(t, link, "#!/bin/sh\necho it is broken >&2\n")
	s.reload()
	s.logged("the old version stays", "it is broken")
	inForce("two", "three")
}

func TestReloadsLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	s := serve(t, "--plugin", goPlugin(t, goTenant, "tenant-process")+",token=t")
	c := s.connect("c", User("u", "t"))
	descriptors := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.cmd.Process.Pid))
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	for range 20 {
		s.reload()
		c.Publish("u/t", "", 1)
	}
	Eventually(t, "the descriptors are back", func() bool { return descriptors() <= before })
}

func signedToken(secret, claims string) string {
	encode := base64.RawURLEncoding.EncodeToString
	text := encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(claims))
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(text))
	return text + "." + encode(mac.Sum(nil))
}

func TestTokensBesidePasswordsAndAnACL(t *testing.T) {
	t.Parallel()
	dir, secret := t.TempDir(), strings.Repeat("secret", 6)
	passwords := filepath.Join(dir, "passwd")
	addUser(t, passwords, "ann")
	s := serve(t, "--password-file", passwords, "--jwt-secret-file", write(t, filepath.Join(dir, "secret"), secret+"\n"),
		"--acl-file", write(t, filepath.Join(dir, "acl"), "user ann\ntopic #\npattern deny fleet/locked\n"))
	claims := func(life time.Duration) string {
		return signedToken(secret, fmt.Sprintf(`{"sub":"truck","exp":%d,"publish":"fleet/#","subscribe":["fleet/%%u"]}`, time.Now().Add(life).Unix()))
	}
	s.hello("x", User("truck", claims(-time.Minute))).Expect("CONNACK 0x86")
	c := s.connect("truck", User("whoever", claims(time.Hour)), Persistent)
	c.Subscribe("fleet/+", 1)
	c.Send(c.Message("fleet/locked", "", 1), c.Message("office", "", 1), c.Message("fleet/van", "", 1))
	c.Expect("PUBACK * 0x87", "PUBACK * 0x87", "PUBACK *")

	s.kill()
	s.start()
	ann := s.connect("ann", User("ann", "pw-ann"))
	ann.Publish("fleet/van", "", 1)
	ann.Publish("fleet/truck", "go", 1)
	c = s.hello("truck", Method("JWT", claims(time.Hour)), Persistent)
	c.Expect("CONNACK 0x00 present")
	c.Receive(`fleet/truck "go" qos=1 id=*`)
	c.Send(Auth(mqtt.ReAuthenticate, "JWT", claims(4*time.Second)))
	c.ExpectEnd(`AUTH 0x00 ""`, "DISCONNECT 0xA0")
}
