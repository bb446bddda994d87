// Package passwd authenticates clients against a password file in Mosquitto's format.
// docs/authentication.md describes the file.
package passwd

import (
	"bytes"
	"context"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/internal/pwfile"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	// timeout is long because the most costly hashes that a file may have take many seconds.
	timeout = 30 * time.Second
	// memoryBudget is the memory, in KiB, that concurrent Argon2 hashes may use together. A hash
	// that needs more runs alone.
	memoryBudget = 512 << 10
)

// Load reads a password file. The plugin allows a user who sends the right password, and denies a
// user who sends a wrong password, an empty one or none. It leaves the decision to the next plugin if
// the client has no user name, or a name that is not in the file. It never denies a client whose
// certificate carries the client's user name, since the certificate alone may satisfy the listener.
//
// The file is read once: to reload it, call Load again.
func Load(path string) (plugins.Plugin, error) {
	file, err := pwfile.Load(path)
	if err != nil {
		return nil, err
	}
	share := max(1, cores.Count()/2) // leave the other cores for routing messages
	a := &authenticator{file: file, cores: share, freeCores: semaphore.NewWeighted(int64(share))}
	options := plugins.NativeOptions{Concurrency: share, Timeout: timeout}
	if share >= 4 { // one address then gets one goroutine less than the limit, but should still keep every core busy
		options.Concurrency++
	}
	return plugins.Native(hook.Hooks{Authenticate: a.authenticate}, options), nil
}

type authenticator struct {
	file      *pwfile.File
	cores     int
	freeCores *semaphore.Weighted
}

func (a *authenticator) authenticate(ctx context.Context, client *hook.Client, login *hook.Login) (hook.Verdict, error) {
	certified := client.Certificate == client.Username
	if client.Username == "" || certified && len(login.Password) == 0 {
		return hook.Pass(), nil
	}
	// A hash is computed for every name, even an unknown name or a login without a password, so
	// that the response time does not reveal which names exist.
	hash, known := a.file.Lookup(client.Username)
	if hash == nil {
		return hook.Pass(), nil
	}
	needed := weight(hash.Cost, a.cores)
	if err := a.freeCores.Acquire(ctx, needed); err != nil {
		return hook.Pass(), err
	}
	defer a.freeCores.Release(needed)
	matches, err := hash.Matches(login.Password)
	// An empty password is refused even if the file has its hash, as Mosquitto does. PBKDF2 pads a password with zero
	// bytes, so a password of only such bytes would match that hash too.
	matches = matches && len(bytes.Trim(login.Password, "\x00")) > 0

	refusal := hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials)
	switch {
	case err != nil, !known, certified && !matches:
		return hook.Pass(), err
	case login.Password == nil:
		return refusal.WithNote("the client sent no password"), nil
	case len(login.Password) == 0:
		return refusal.WithNote("the client sent an empty password, which is never accepted"), nil
	case !matches:
		return refusal.WithNote("the password is wrong"), nil
	}
	return hook.Allow(), nil
}

// weight returns how many cores to reserve for a hash: its number of threads, or its share of the
// memory budget if that is more.
func weight(cost pwfile.Cost, cores int) int64 {
	byMemory := (cost.Memory*cores + memoryBudget - 1) / memoryBudget
	return int64(min(cores, max(1, cost.Lanes, byMemory)))
}
