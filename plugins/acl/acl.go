// Package acl authorizes clients by an ACL file in Mosquitto's format.
// docs/authentication.md describes the file.
package acl

import (
	"context"

	"github.com/weirmq/weir/internal/aclfile"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Load reads an ACL file. The plugin allows an access that a line grants, and denies an access that
// a line denies. If no line matches, it denies the access unless an earlier plugin has allowed it.
// A subscription is denied only if the client may read no topic under its filter, since each
// message is authorized separately.
//
// The file is read once: to reload it, call Load again. Lines that look like mistakes are reported
// to host, if it is not nil.
func Load(path string, host *plugins.Host) (plugins.Plugin, error) {
	file, err := aclfile.Load(path)
	if err != nil {
		return nil, err
	}
	for i := 0; host != nil && i < len(file.Warnings); i++ {
		host.Report("an ACL line is taken literally", file.Warnings[i])
	}
	p := &policy{file: file, ungranted: "no line of " + path + " grants it"}
	hooks := hook.Hooks{
		AuthorizePublish: p.publish, AuthorizeSubscribe: p.subscribe, AuthorizeReceive: p.receive,
		Stable: hook.AuthorizePublish | hook.AuthorizeReceive,
	}
	return plugins.Native(hooks, plugins.NativeOptions{Inline: hooks.Kinds()}), nil
}

type policy struct {
	file      *aclfile.File
	ungranted string
}

func (p *policy) publish(_ context.Context, client *hook.Client, access *hook.Access) (hook.Verdict, error) {
	return p.verdict(p.file.Decide(client, access.Topic, aclfile.Write), access)
}

func (p *policy) receive(_ context.Context, client *hook.Client, access *hook.Access) (hook.Verdict, error) {
	return p.verdict(p.file.Decide(client, access.Topic, aclfile.Read), access)
}

func (p *policy) subscribe(_ context.Context, client *hook.Client, access *hook.Access) (hook.Verdict, error) {
	rule, open := p.file.DecideFilter(client, access.Topic)
	if open && access.Granted && rule != nil && rule.Denies() {
		rule = nil // an earlier plugin may have granted topics that the deny line does not cover
	}
	return p.verdict(rule, access)
}

// verdict turns the matching rule, or nil, into a verdict. The client is given the same reason
// whether a line denies the access or no line matches, so that it learns nothing about the file.
func (p *policy) verdict(rule *aclfile.Rule, access *hook.Access) (hook.Verdict, error) {
	note := p.ungranted
	switch {
	case rule == nil && access.Granted:
		return hook.Pass(), nil
	case rule == nil:
	case rule.Denies():
		note = rule.Denial
	default:
		return hook.Allow(), nil
	}
	return hook.Verdict{Decision: hook.Denied, Code: hook.CodeNotAuthorized, Reason: "not authorized", Note: note}, nil
}
