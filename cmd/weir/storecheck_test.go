package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// These tests of weir store check are here, and not in e2e, because they use the Compat tests' data folder and checks.

// storeSummary is the part of the output of weir store check --json that the tests look at.
type storeSummary struct {
	Sound, Stale          bool
	Queued, Subscriptions int64
	Problems              []struct{ File string }
}

// fingerprint returns the modification time and the content of everything in a folder.
func fingerprint(t *testing.T, dir string) map[string]string {
	t.Helper()
	prints := map[string]string{}
	weirtest.Must(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			content, _ := os.ReadFile(filepath.Join(dir, path)) // a folder has none
			prints[path] = fmt.Sprint(info.ModTime(), " ", string(content))
		}
		return err
	}))
	return prints
}

// checkStore runs weir store check, which must leave the folder as it is.
func checkStore(t *testing.T, data string, args ...string) weirtest.Result {
	t.Helper()
	before := fingerprint(t, data)
	o := weirtest.Run(t, weirtest.Command(t, append([]string{"store", "check", "--data", data}, args...)...))
	if !maps.Equal(before, fingerprint(t, data)) {
		t.Error("the check has changed the folder")
	}
	return o
}

func expectServeRefused(t *testing.T, data, file string) {
	t.Helper()
	before := fingerprint(t, filepath.Join(data, "db"))
	weirtest.Run(t, weirtest.Command(t, "serve", "--data", data, "--listen", "127.0.0.1:0", "--admin", "off")).Expect(1, file, "weir store check")
	if !maps.Equal(before, fingerprint(t, filepath.Join(data, "db"))) {
		t.Error("the start has changed the folder")
	}
}

func flipBit(t *testing.T, path string, at func(size int) int) {
	t.Helper()
	content, err := os.ReadFile(path)
	weirtest.Must(t, err)
	content[at(len(content))] ^= 1
	weirtest.WriteFile(t, path, string(content))
}

func TestStoreCheckCountsASoundFolder(t *testing.T) {
	t.Parallel()
	data := compatCopy(t, "data")
	checkStore(t, data).Expect(0, "state sound\n", "sessions 22\n", "shared groups 2\n", "retained 7\n", "wills 4\n")
	if s := weirtest.DecodeJSON[storeSummary](checkStore(t, data, "--json")); !s.Sound || s.Problems == nil || s.Queued != 29 || s.Subscriptions != 21 {
		t.Errorf("%+v", s)
	}
	checkStore(t, t.TempDir()).Expect(1, "holds no store")
	checkStore(t, data, "--salvage", filepath.Join(data, "new")).Expect(1, "inside the data folder")
	checkStore(t, data, "--salvage", compatCopy(t, "config")).Expect(1, "is not empty")
	checkStore(t, data, "--salvage", "").Expect(1, "--salvage is empty")
	weirtest.Run(t, weirtest.Command(t, "store", "check", "--data", weirtest.Serve(t).Data)).Expect(1, "a broker is using it")
}

func TestSalvageKeepsAllUndamagedData(t *testing.T) {
	t.Parallel()
	for file, damage := range map[string]func(path string){
		"FORMAT":             func(path string) { weirtest.Must(t, os.Remove(path)) },
		"db/MANIFEST-000010": func(path string) { weirtest.Must(t, os.Truncate(path, 0)) },
		"db/000015.sst":      func(path string) { flipBit(t, path, func(size int) int { return size - 1 }) },
		// The flipped bit is among the messages for a session that was deleted.
		"db/000014.log": func(path string) { flipBit(t, path, func(size int) int { return size - 20_000 }) },
	} {
		data, saved := compatCopy(t, "data"), filepath.Join(t.TempDir(), "saved")
		damage(filepath.Join(data, file))
		expectServeRefused(t, data, file)
		checkStore(t, data).Expect(1, "state damaged", "problem "+file, "--salvage NEWDIR")
		checkStore(t, data, "--salvage", saved).Expect(0, "problem "+file, "sessions 22\n", "salvaged to "+saved)
		checkStore(t, saved).Expect(0, "state sound\n", "sessions 22\n")
		s := compatServe(t, saved)
		compatSet{s, "table"}.check()
		compatSet{s, "log"}.check()
		s.stop()
	}
}

func TestTheLossOfTheLastAcknowledgedMessageIsNoticed(t *testing.T) {
	t.Parallel()
	s := weirtest.Serve(t)
	c := s.Connect("c", Persistent)
	c.Subscribe("t", 1)
	c.Disconnect()
	publisher := s.Connect("publisher")
	publisher.Publish("t", "first", 1)
	segments, err := fs.Glob(os.DirFS(s.Data), "db/*.seg")
	weirtest.Must(t, err)
	log := filepath.Join(s.Data, segments[0])
	before, err := os.ReadFile(log)
	weirtest.Must(t, err)
	publisher.Publish("t", "last", 1)
	s.Kill()
	weirtest.WriteFile(t, log, string(before))
	expectServeRefused(t, s.Data, segments[0])

	saved := t.TempDir()
	var found storeSummary
	weirtest.Must(t, json.Unmarshal([]byte(checkStore(t, s.Data, "--json").Expect(1).Stdout), &found))
	if found.Sound || !found.Stale || found.Queued != 1 || found.Problems[0].File != segments[0] {
		t.Errorf("%+v", found)
	}
	checkStore(t, s.Data, "--salvage", saved).Expect(0, "may be lost", "may come back")
	c = weirtest.ServeFrom(t, saved).SendConnect("c", Persistent)
	c.Expect("CONNACK 0x00 present", `PUBLISH t "first" qos=1 id=1`)
	c.ExpectNothing()
}
