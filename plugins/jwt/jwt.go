// Package jwt authenticates clients by JSON Web Tokens, and holds them to the topics that their
// tokens list. docs/authentication.md describes the claims.
package jwt

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/lestrrat-go/jwx/v3/jws"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Options configures [New]. Exactly one of SecretFile, KeyFile and JWKS is set.
type Options struct {
	// Algorithm is the only one that tokens may be signed with. If it is empty, it is HS256 for
	// SecretFile, RS256 for JWKS, and for KeyFile the one that goes with the first key.
	Algorithm string
	// SecretFile holds a shared secret. KeyFile holds public keys or certificates, in PEM.
	SecretFile, KeyFile string
	// JWKS is a JSON Web Key Set: a file, an https URL, or an http URL on loopback.
	// It is read again every five minutes, and when a token names a key that it lacks.
	JWKS string
	// Issuer and Audience, unless empty, must be in a token's "iss" and "aud".
	Issuer, Audience string
	// UsernameClaim names the claim that becomes the client's user name; empty is "sub".
	UsernameClaim string
	// Leeway allows for clocks that differ, in "exp" and "nbf".
	Leeway time.Duration
}

// method is the MQTT 5 Authentication Method whose data is a token.
const method = "JWT"

// New returns a plugin that takes a token from a client's password, or from its Authentication Data
// under the method "JWT". It passes a client whose password is not a token.
//
// New fails if it cannot read the keys, also from a URL, so that a reload never replaces working
// keys with none. ctx bounds only that first reading. Later failures are reported to host, if it is
// not nil.
func New(ctx context.Context, options Options, host *plugins.Host) (plugins.Plugin, error) {
	options.UsernameClaim = cmp.Or(options.UsernameClaim, "sub")
	if options.Leeway < 0 {
		return nil, errors.New("the JWT leeway cannot be negative")
	}
	cores := max(1, runtime.GOMAXPROCS(0)/2) // the others go on routing messages
	v := &verifier{Options: options, turns: make(chan struct{}, cores)}
	if err := v.loadKeys(ctx, host); err != nil {
		return nil, err
	}
	hooks := hook.Hooks{
		Authenticate: v.authenticate, Methods: []string{method},
		AuthorizePublish: authorizePublish, AuthorizeSubscribe: authorizeSubscribe, AuthorizeReceive: authorizeReceive,
		Stable: hook.AuthorizePublish | hook.AuthorizeReceive,
	}
	plugin := plugins.Native(hooks, plugins.NativeOptions{
		// Those who wait for a key set must leave room for those who need not.
		Inline: hooks.Kinds() &^ hook.Authenticate, Concurrency: maxWaiting + 4*cores, Timeout: 30 * time.Second,
	})
	if v.set == nil {
		return plugin, nil
	}
	return &refreshed{plugin, v.set}, nil
}

// refreshed stops the key set with the plugin. NativeOptions.Close would put a lock before every
// publish, and the inline hooks have no use for the keys.
type refreshed struct {
	plugins.Plugin
	set *keySet
}

func (r *refreshed) Close() error {
	r.set.close()
	return r.Plugin.Close()
}

type verifier struct {
	Options
	algorithm algorithm
	// The keys are fixed, or else come from set.
	fixed []key
	set   *keySet
	// turns bounds the signatures that are being checked.
	turns chan struct{}
}

func (v *verifier) loadKeys(ctx context.Context, host *plugins.Host) (err error) {
	switch secret, public, set := v.SecretFile != "", v.KeyFile != "", v.JWKS != ""; {
	case secret && !public && !set:
		if v.algorithm, err = findAlgorithm(cmp.Or(v.Algorithm, "HS256"), true); err == nil {
			v.fixed, err = readSecret(v.SecretFile, v.algorithm)
		}
	case public && !secret && !set:
		v.fixed, v.algorithm, err = readKeys(v.KeyFile, v.Algorithm)
	case set && !secret && !public:
		if v.algorithm, err = findAlgorithm(cmp.Or(v.Algorithm, "RS256"), false); err == nil {
			v.set, err = openKeySet(ctx, v.JWKS, v.algorithm, host)
		}
	default:
		err = errors.New("JWT needs exactly one source of keys: a secret file, a key file or a JWKS")
	}
	return err
}

func (v *verifier) authenticate(ctx context.Context, client *hook.Client, login *hook.Login) (hook.Verdict, error) {
	token := login.Password
	if login.Method == method {
		token = login.Data
	}
	token = bytes.TrimSpace(token) // read from a file, it ends in a newline
	head, isToken := parseHeader(token)
	var err error
	switch {
	case isToken:
		var payload []byte
		if payload, err = v.verify(ctx, token, head); err == nil {
			err = v.admit(payload, client, login)
		}
	case login.Method == method:
		err = errors.New("the authentication data is not a JWT")
	default:
		return hook.Pass(), nil
	}
	switch {
	case err == nil:
		return hook.Allow(), nil
	case errors.Is(err, plugins.ErrUnavailable), ctx.Err() != nil:
		return hook.Pass(), err
	}
	return hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials).WithNote(err.Error()), nil
}

// verify returns the payload of a token that one of the keys has signed.
func (v *verifier) verify(ctx context.Context, token []byte, head header) (payload []byte, err error) {
	switch {
	case head.algorithm != v.algorithm.String():
		return nil, fmt.Errorf("the token's algorithm is %.20q, but %s is configured", head.algorithm, v.algorithm)
	case head.extended:
		return nil, errors.New(`the token's header has "crit" or "b64", which Weir does not support`)
	}
	keys := v.fixed
	if v.set != nil {
		if keys, err = v.set.find(ctx, head.keyID); err != nil {
			return nil, err
		}
	}
	select {
	case v.turns <- struct{}{}:
		defer func() { <-v.turns }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for _, k := range keys {
		if payload, err := jws.Verify(token, jws.WithCompact(), jws.WithKey(v.algorithm.SignatureAlgorithm, k.material)); err == nil {
			return payload, nil
		}
	}
	return nil, errors.New("the token is damaged, or was not signed with a configured key")
}
