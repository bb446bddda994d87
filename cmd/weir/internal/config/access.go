package config

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/pluginload"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/acl"
	"github.com/weirmq/weir/plugins/jwt"
	"github.com/weirmq/weir/plugins/passwd"
)

// AccessSettings configure the plugins, including the built-in ones. A reload applies them again.
type AccessSettings struct {
	PasswordFile string   `env:"WEIR_PASSWORD_FILE" placeholder:"FILE" help:"A password file in Mosquitto's format; see weir passwd."`
	ACLFile      string   `env:"WEIR_ACL_FILE" name:"acl-file" placeholder:"FILE" help:"An ACL file in Mosquitto's format; see weir acl check."`
	Plugin       []string `env:"WEIR_PLUGIN" sep:"none" placeholder:"PATH[,key=value…]" help:"A .wasm file or an executable, and its settings. Repeatable; plugins are asked in this order."`

	JWTSecretFile    string       `env:"WEIR_JWT_SECRET_FILE" name:"jwt-secret-file" placeholder:"FILE" help:"Accept JSON Web Tokens signed with this secret."`
	JWTKeyFile       string       `env:"WEIR_JWT_KEY_FILE" name:"jwt-key-file" placeholder:"FILE" help:"Accept tokens signed for these public keys, in PEM."`
	JWTJWKS          string       `env:"WEIR_JWT_JWKS" name:"jwt-jwks" placeholder:"URL|FILE" help:"Accept tokens signed for the keys of this set."`
	JWTAlgorithm     string       `env:"WEIR_JWT_ALGORITHM" name:"jwt-algorithm" placeholder:"NAME" help:"The only algorithm accepted. Default: HS256 for a secret, the key's own for a key file, RS256 for a set."`
	JWTIssuer        []string     `env:"WEIR_JWT_ISSUER" name:"jwt-issuer" sep:"none" placeholder:"TEXT" help:"The issuer that a token must have. Repeat it to accept any of several."`
	JWTAudience      []string     `env:"WEIR_JWT_AUDIENCE" name:"jwt-audience" sep:"none" placeholder:"TEXT" help:"An audience that a token must have. Repeat it to accept any of several."`
	JWTAudienceClaim string       `env:"WEIR_JWT_AUDIENCE_CLAIM" name:"jwt-audience-claim" default:"aud" help:"The claim that holds the audience."`
	JWTUsernameClaim string       `env:"WEIR_JWT_USERNAME_CLAIM" name:"jwt-username-claim" default:"sub" help:"The claim that becomes the user name."`
	JWTLeeway        cli.Duration `env:"WEIR_JWT_LEEWAY" name:"jwt-leeway" default:"0" help:"Allowance for clocks that differ."`
}

// PluginEntry is a plugin that the settings ask for, and the function that loads it.
type PluginEntry struct {
	// Name is the plugin's name in the chain. On a reload, an entry with the same Name and Path is the same plugin.
	Name, Path string
	Flag       string
	Load       func(context.Context, *plugins.Chain) (plugins.Link, error)
}

// builtinPrefix begins a --plugin value that names a built-in plugin, which then takes that position in the chain.
// The other built-in plugins come first.
const builtinPrefix = "builtin:"

// PluginEntries lists the plugins in the order in which the chain calls them.
func (p *AccessSettings) PluginEntries(cacheDir func() string, from Sources) ([]PluginEntry, error) {
	first, err := p.builtins(from)
	if err != nil {
		return nil, err
	}
	var rest []PluginEntry
	for _, value := range p.Plugin {
		if name, builtin := strings.CutPrefix(strings.TrimSpace(value), builtinPrefix); builtin {
			i := slices.IndexFunc(first, func(s PluginEntry) bool { return s.Name == name })
			if i < 0 {
				return nil, from.Annotate("plugin",
					errors.New("builtin:jwt, builtin:password-file and builtin:acl-file may each stand once, without settings, and only if configured"))
			}
			rest, first = append(rest, first[i]), slices.Delete(first, i, i+1)
			continue
		}
		spec, err := pluginload.Parse(strings.Trim(value, "\r\n"))
		if err != nil {
			return nil, from.Annotate("plugin", err)
		}
		for base, n := spec.Name, 2; hasName(rest, spec.Name) || hasName(first, spec.Name); n++ {
			spec.Name = fmt.Sprint(base, "-", n)
		}
		rest = append(rest, fileEntry(spec, cacheDir))
	}
	return append(first, rest...), nil
}

func hasName(list []PluginEntry, name string) bool {
	return slices.ContainsFunc(list, func(s PluginEntry) bool { return s.Name == name })
}

func fileEntry(s *pluginload.Spec, cacheDir func() string) PluginEntry {
	return PluginEntry{s.Name, s.Path, "plugin", func(ctx context.Context, chain *plugins.Chain) (plugins.Link, error) {
		p, err := s.Load(ctx, chain, cacheDir)
		if err != nil {
			return plugins.Link{}, err
		}
		return p.Link, nil
	}}
}

func (p *AccessSettings) builtins(from Sources) (list []PluginEntry, err error) {
	add := func(name, flag string, load func(context.Context, *plugins.Chain) (plugins.Plugin, error)) {
		list = append(list, PluginEntry{name, builtinPrefix, flag, func(ctx context.Context, chain *plugins.Chain) (plugins.Link, error) {
			plugin, err := load(ctx, chain)
			return plugins.Link{Name: name, Plugin: plugin}, err
		}})
	}
	tokens := jwt.Options{
		Algorithm: p.JWTAlgorithm, SecretFile: p.JWTSecretFile, KeyFile: p.JWTKeyFile, JWKS: p.JWTJWKS,
		Issuer: strings.Join(p.JWTIssuer, "\n"), Audience: strings.Join(p.JWTAudience, "\n"),
		AudienceClaim: p.JWTAudienceClaim, UsernameClaim: p.JWTUsernameClaim, Leeway: time.Duration(p.JWTLeeway),
	}
	if err := from.rejectEmpty(map[string]string{
		"password-file": p.PasswordFile, "acl-file": p.ACLFile, "jwt-secret-file": p.JWTSecretFile,
		"jwt-key-file": p.JWTKeyFile, "jwt-jwks": p.JWTJWKS,
		"jwt-issuer": strings.Join(p.JWTIssuer, ""), "jwt-audience": strings.Join(p.JWTAudience, ""),
	}); err != nil {
		return nil, err
	}
	if tokens != (jwt.Options{AudienceClaim: "aud", UsernameClaim: "sub"}) {
		add("jwt", "", func(ctx context.Context, chain *plugins.Chain) (plugins.Plugin, error) {
			return jwt.New(ctx, tokens, chain.Host("jwt", plugins.HostOptions{}))
		})
	}
	if p.PasswordFile != "" {
		add("password-file", "password-file", func(context.Context, *plugins.Chain) (plugins.Plugin, error) {
			return passwd.Load(p.PasswordFile)
		})
	}
	if p.ACLFile != "" {
		add("acl-file", "acl-file", func(_ context.Context, chain *plugins.Chain) (plugins.Plugin, error) {
			return acl.Load(p.ACLFile, chain.Host("acl-file", plugins.HostOptions{}))
		})
	}
	return list, nil
}
