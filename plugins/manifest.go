package plugins

import (
	"errors"
	"fmt"
	"strings"

	"github.com/weirmq/weir/sdk/go/hook"
)

// Manifest declares a plugin's hooks, and the filters and methods that they apply to; see [hook.Hooks].
type Manifest struct {
	Hooks, Stable    hook.Kind
	Filters, Methods []string
}

// Check returns an error if a plugin with this manifest cannot be used.
func (m *Manifest) Check() error {
	switch {
	case m.Hooks == 0:
		return errors.New("it has no hooks")
	case m.Hooks >= hook.EventDropped<<1:
		return fmt.Errorf("it has hooks that this version of Weir does not know (%#x)", uint16(m.Hooks))
	case m.Hooks&hook.Transform != 0 && len(m.Filters) == 0:
		return errors.New(`it has a transform, but declares no topic filter; "#" stands for all that do not begin with $`)
	case m.Hooks&hook.Authenticate == 0 && len(m.Methods) > 0:
		return errors.New("it declares an authentication method, but has no authenticate hook")
	case m.Stable&^(hook.AuthorizePublish|hook.AuthorizeReceive) != 0:
		return errors.New("only the publish and receive hooks can be declared stable")
	case len(m.Filters) > 1024 || len(m.Methods) > 1024:
		return errors.New("it declares more than 1,024 topic filters or authentication methods")
	}
	for _, filter := range m.Filters {
		if tail, isSuffix := strings.CutPrefix(filter, "#/"); !hook.ValidFilter(tail) || !isText(filter) || isSuffix && strings.Contains(tail, "#") {
			return fmt.Errorf("it declares %.100q, which is not a topic filter", filter)
		}
	}
	for _, method := range m.Methods {
		if method == "" || !isText(method) {
			return fmt.Errorf("it declares %.100q, which cannot be an authentication method", method)
		}
	}
	return nil
}

// covers reports whether a topic matches one of the transform's filters.
func (m *Manifest) covers(topic string) bool {
	for _, filter := range m.Filters {
		if tail, isSuffix := strings.CutPrefix(filter, "#/"); isSuffix && endsWith(topic, tail) || !isSuffix && hook.Match(filter, topic) {
			return true
		}
	}
	return false
}

// endsWith matches a topic's last levels against a filter without "#".
func endsWith(topic, filter string) bool {
	if strings.HasPrefix(topic, "$") {
		return false
	}
	t := len(topic)
	for f := len(filter) - 1; f >= 0; f-- {
		switch {
		case filter[f] == '+':
			t = strings.LastIndexByte(topic[:t], '/') + 1
		case t > 0 && filter[f] == topic[t-1]:
			t--
		default:
			return false
		}
	}
	return t == 0 || topic[t-1] == '/'
}
