// Package passwd authenticates clients against a password file in Mosquitto's format.
// docs/authentication.md describes the file.
package passwd

import (
	"context"
	"runtime"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/weirmq/weir/internal/pwfile"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	// timeout is mostly the wait for a turn, when all clients reconnect at once.
	timeout = 30 * time.Second
	// memoryBudget, in KiB, is what concurrent Argon2 hashes may take. A larger one runs alone.
	memoryBudget = 512 << 10
)

// Load reads a password file. The plugin allows a user with the right password and denies one with
// a wrong password or none. It passes a client that has no user name, or one that the file lacks. It
// never denies one whose certificate bears its user name, since that may be enough for its listener.
//
// The file is read once: to reload it, call Load again.
func Load(path string) (plugins.Plugin, error) {
	file, err := pwfile.Load(path)
	if err != nil {
		return nil, err
	}
	cores := max(1, runtime.GOMAXPROCS(0)/2) // the others go on routing messages
	a := &authenticator{file: file, cores: cores, turns: semaphore.NewWeighted(int64(cores))}
	return plugins.Native(hook.Hooks{Authenticate: a.authenticate}, plugins.NativeOptions{Concurrency: cores, Timeout: timeout}), nil
}

type authenticator struct {
	file  *pwfile.File
	cores int
	turns *semaphore.Weighted
}

func (a *authenticator) authenticate(ctx context.Context, client *hook.Client, login *hook.Login) (hook.Verdict, error) {
	certified := client.Certificate == client.Username
	if client.Username == "" || certified && login.Password == nil {
		return hook.Pass(), nil
	}
	// Every name costs a hash, even without a password, so that the time does not tell which exist.
	hash, known := a.file.Lookup(client.Username)
	if hash == nil {
		return hook.Pass(), nil
	}
	turns := weight(hash.Cost, a.cores)
	if err := a.turns.Acquire(ctx, turns); err != nil {
		return hook.Pass(), err
	}
	defer a.turns.Release(turns)
	matches, err := hash.Matches(login.Password)

	refusal := hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials)
	switch {
	case err != nil, !known, certified && !matches:
		return hook.Pass(), err
	case login.Password == nil:
		return refusal.WithNote("the client sent no password"), nil
	case !matches:
		return refusal.WithNote("the password is wrong"), nil
	}
	return hook.Allow(), nil
}

// weight is how many of the cores a hash counts for, by its threads or by its share of the memory.
func weight(cost pwfile.Cost, cores int) int64 {
	byMemory := (cost.Memory*cores + memoryBudget - 1) / memoryBudget
	return int64(min(cores, max(1, cost.Lanes, byMemory)))
}
