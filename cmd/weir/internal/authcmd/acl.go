package authcmd

import (
	"errors"
	"fmt"
	"strings"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/aclfile"
	"github.com/weirmq/weir/internal/topicfilter"
	"github.com/weirmq/weir/sdk/go/hook"
)

// ACL is weir acl.
type ACL struct {
	Check aclCheckCommand `cmd:"" help:"Say which line of an ACL file allows or denies a client a topic."`
}

type aclCheckCommand struct {
	Topic  string `arg:"" help:"A topic, or a filter to subscribe to."`
	Access string `arg:"" optional:"" enum:"read,write,subscribe,all" default:"all" help:"read, write or subscribe. Without it, all that apply must be allowed."`

	ACLFile  string `name:"acl-file" env:"WEIR_ACL_FILE" required:"" placeholder:"FILE" help:"The ACL file."`
	User     string `short:"u" placeholder:"NAME" help:"The client's user name. Without it, the client is anonymous."`
	ClientID string `name:"client-id" short:"i" placeholder:"ID" help:"The client's id. Without it, patterns with %c do not apply."`
}

// Validate checks the arguments. Kong calls it, and reports a failure as a usage error.
func (c *aclCheckCommand) Validate() error {
	if c.Topic == "" {
		return errors.New("name a topic or a filter")
	}
	if c.isFilter() && (c.Access == "read" || c.Access == "write") {
		return fmt.Errorf("%.100q is a filter, and %s takes a topic; ask about subscribe", c.Topic, c.Access)
	}
	if err := mqtt.CheckFilter(c.Topic); err != nil {
		return fmt.Errorf("%.100q is not a topic or a filter: + and # must each fill a level, # comes last, and $share/ needs GROUP/FILTER", c.Topic)
	}
	return nil
}

func (c *aclCheckCommand) isFilter() bool {
	_, _, shared := mqtt.SplitShared(c.Topic)
	return shared || topicfilter.HasWildcard(c.Topic)
}

func (c *aclCheckCommand) Run() error {
	file, err := aclfile.Load(c.ACLFile)
	if err != nil {
		return err
	}
	for _, warning := range file.Warnings {
		fmt.Println("warning:", warning)
	}
	accesses := []string{c.Access}
	if c.Access == "all" {
		accesses = []string{"read", "write", "subscribe"}
		if c.isFilter() {
			accesses = []string{"subscribe"}
		}
	}
	var denied []string
	unmatched := false
	for _, access := range accesses {
		answer := "denied: no line grants it"
		switch rule := c.decide(file, access); {
		case access == "write" && topicfilter.ReservedFor(c.Topic, c.ClientID):
			denied, answer = append(denied, access), "denied: only the broker publishes under $SYS"
		case rule == nil:
			denied, unmatched = append(denied, access), true
		case rule.Denies():
			denied, answer = append(denied, access), fmt.Sprintf("denied by line %d: %q", rule.Line, rule.Text)
		default:
			answer = fmt.Sprintf("allowed by line %d: %q", rule.Line, rule.Text)
		}
		fmt.Printf("%-9s %s\n", access, answer)
	}
	if len(denied) == 0 {
		return nil
	}
	if unmatched {
		c.explain(file)
	}
	return fmt.Errorf("%q is denied for %s", c.Topic, strings.Join(denied, ", "))
}

func (c *aclCheckCommand) decide(file *aclfile.File, access string) *aclfile.Rule {
	client := &hook.Client{ID: c.ClientID, Username: c.User}
	switch access {
	case "read":
		return file.Decide(client, c.Topic, aclfile.Read)
	case "write":
		return file.Decide(client, c.Topic, aclfile.Write)
	}
	_, filter, _ := mqtt.SplitShared(c.Topic)
	rule, _ := file.DecideFilter(client, filter)
	return rule
}

// explain prints the usual reasons why a line that seems to grant an access does not apply.
func (c *aclCheckCommand) explain(file *aclfile.File) {
	_, filter, _ := mqtt.SplitShared(c.Topic)
	for _, hint := range []struct {
		applies bool
		text    string
	}{
		{c.User == "", "without --user, the client is anonymous"},
		{c.User != "" && !file.HasUser(c.User), fmt.Sprintf("the file has no topic lines for the user %q", c.User)},
		{c.ClientID == "" && file.HasPatterns(), "without --client-id, patterns with %c do not apply"},
		{file.HasPatterns() && topicfilter.HasWildcard(c.ClientID), "a client id with + or # gets no pattern grant"},
		{file.HasPatterns() && topicfilter.HasWildcard(c.User), "a user name with + or # gets no grant from a pattern that uses it"},
		{file.HasPatterns() && strings.Contains(c.User+c.ClientID, "/"), "a user name or client id with / gets no grant from a pattern that uses it"},
		{strings.HasPrefix(filter, "$"), "only a line whose filter begins with $ matches a $ topic"},
	} {
		if hint.applies {
			fmt.Println("note:", hint.text)
		}
	}
}
