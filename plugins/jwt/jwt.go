// Package jwt authenticates clients by JSON Web Tokens, and restricts each client to the topics
// that its token lists. docs/authentication.md describes the claims.
package jwt

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/lestrrat-go/jwx/v3/jws"

	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Options configures [New]. Exactly one of SecretFile, KeyFile and JWKS is set.
type Options struct {
	// Algorithm is the only algorithm that tokens may be signed with. The default is HS256 for
	// SecretFile and RS256 for JWKS. For KeyFile, the default follows from the type of the first key.
	Algorithm string
	// SecretFile holds a shared secret. KeyFile holds public keys or certificates, in PEM.
	SecretFile, KeyFile string
	// JWKS is a JSON Web Key Set: a file, an https URL, or an http URL on loopback. The set is read
	// again every five minutes, and whenever a token names a key that is not in the set.
	JWKS string
	// Issuer and Audience list the accepted values, one on each line. A token's "iss" must be one of
	// the issuers, and its AudienceClaim must have one of the audiences. An empty string turns that check off.
	Issuer, Audience string
	// AudienceClaim names the claim that holds a token's audience. The default is "aud".
	AudienceClaim string
	// UsernameClaim names the claim that becomes the client's user name. The default is "sub".
	UsernameClaim string
	// Leeway is the difference between clocks that is tolerated when "exp" and "nbf" are checked.
	Leeway time.Duration
}

// method is the MQTT 5 Authentication Method whose data is a token.
const method = "JWT"

// codeServerUnavailable is the reason code of a CONNACK after which clients try again.
const codeServerUnavailable = 0x88

// timeout limits a login, including its wait for the key set and for a core.
const timeout = 30 * time.Second

// New returns a plugin that takes a token from a client's password, or from its Authentication Data
// under the method "JWT". If the password is not a token, the plugin leaves the decision to the next plugin.
//
// New fails if it cannot read the keys, even from a URL, so that a reload never replaces working
// keys with none. ctx applies only to that first read. Later failures are reported to host, if it is not nil.
func New(ctx context.Context, options Options, host *plugins.Host) (plugins.Plugin, error) {
	options.UsernameClaim, options.AudienceClaim = cmp.Or(options.UsernameClaim, "sub"), cmp.Or(options.AudienceClaim, "aud")
	switch {
	case options.Leeway < 0:
		return nil, errors.New("the JWT leeway cannot be negative")
	case options.AudienceClaim != "aud" && options.Audience == "":
		return nil, fmt.Errorf("the claim %q would not be checked; list its accepted values with --jwt-audience", options.AudienceClaim)
	}
	share := max(1, cores.Count()/2) // leave the other cores for routing messages
	v := &verifier{
		Options: options, issuers: lines(options.Issuer), audiences: lines(options.Audience),
		slots: hookslots.New(share, hook.Authenticate, timeout, nil),
	}
	if err := v.loadKeys(ctx, host); err != nil {
		return nil, err
	}
	hooks := hook.Hooks{
		Authenticate: v.authenticate, Methods: []string{method},
		AuthorizePublish: authorizePublish, AuthorizeSubscribe: authorizeSubscribe, AuthorizeReceive: authorizeReceive,
		Stable: hook.AuthorizePublish | hook.AuthorizeReceive,
	}
	plugin := plugins.Native(hooks, plugins.NativeOptions{
		// Concurrency exceeds maxWaiting, so that logins that wait for the key set cannot block the
		// other logins.
		Inline: hooks.Kinds() &^ hook.Authenticate, Concurrency: maxWaiting + 4*share, Timeout: timeout,
	})
	if v.set == nil {
		return plugin, nil
	}
	return &keySetPlugin{plugin, v.set}, nil
}

func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
}

// keySetPlugin is a plugin that stops refreshing its key set when it is closed. It does not use
// NativeOptions.Close, which would make every publish take a lock. The inline hooks need no such
// lock, because they do not use the keys.
type keySetPlugin struct {
	plugins.Plugin
	set *keySet
}

func (r *keySetPlugin) Close() error {
	r.set.close()
	return r.Plugin.Close()
}

type verifier struct {
	Options
	issuers, audiences []string
	algorithm          algorithm
	// The keys come either from fixed or from set.
	fixed []key
	set   *keySet
	// slots limits how many signatures are checked at the same time, and lets the clients' addresses take turns.
	slots *hookslots.Slots
}

func (v *verifier) loadKeys(ctx context.Context, host *plugins.Host) (err error) {
	switch secret, public, set := v.SecretFile != "", v.KeyFile != "", v.JWKS != ""; {
	case secret && !public && !set:
		if v.algorithm, err = findAlgorithm(cmp.Or(v.Algorithm, "HS256"), true); err == nil {
			v.fixed, err = readSecret(v.SecretFile, v.algorithm, host)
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
	token = bytes.TrimSpace(token) // a token that was read from a file ends in a newline
	head, isToken := parseHeader(token)
	var err error
	switch {
	case isToken:
		var payload []byte
		if payload, err = v.verify(ctx, client, token, head); err == nil {
			err = v.applyClaims(payload, client, login)
		}
	case login.Method == method:
		err = errors.New("the authentication data is not a JWT")
	default:
		return hook.Pass(), nil
	}
	switch {
	case err == nil:
		return hook.Allow(), nil
	case errors.Is(err, errKeyMayBeNew):
		return hook.Deny("the token's key is not known yet; try again").WithCode(codeServerUnavailable).WithNote(err.Error()), nil
	case errors.Is(err, plugins.ErrUnavailable), ctx.Err() != nil:
		return hook.Pass(), err
	}
	return hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials).WithNote(err.Error()), nil
}

// verify checks that one of the keys has signed the token, and returns the token's payload.
func (v *verifier) verify(ctx context.Context, client *hook.Client, token []byte, head header) (payload []byte, err error) {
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
	slot, err := v.slots.Acquire(ctx, &hook.Call{Kind: hook.Authenticate, Client: client})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", plugins.ErrUnavailable, err)
	}
	defer slot.Release(true)
	for _, k := range keys {
		if payload, err := jws.Verify(token, jws.WithCompact(), jws.WithKey(v.algorithm.SignatureAlgorithm, k.material)); err == nil {
			return payload, nil
		}
	}
	return nil, errors.New("the token is damaged, or was not signed with a configured key")
}
