package wire_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	_ "github.com/weirmq/weir/sdk/go/wire" // registers the protocol
)

// Every later release must pass the tests named Compat as they are, with testdata/compat as it is.

func TestCompatProtocolOnlyGrows(t *testing.T) {
	const checksum = "d5d09ec9bce536ceb6ba6ba25196b769453690351f7240c1abff369468e7e386"
	pinned, err := os.ReadFile("testdata/compat/protocol1.txt")
	if got := fmt.Sprintf("%x", sha256.Sum256(pinned)); err != nil || got != checksum {
		t.Fatalf("protocol1.txt has the checksum %s (%v); restore it, since it stands for the plugins that users have built", got, err)
	}
	service, err := protoregistry.GlobalFiles.FindDescriptorByName("weir.plugin.v1.Plugin")
	if err != nil {
		t.Fatal(err)
	}
	compiled := declarations(service.ParentFile())
	source, err := os.ReadFile("../../proto/plugin.proto")
	if err != nil {
		t.Fatal(err)
	}
	published := sourceDeclarations(string(source))
	for _, line := range strings.Split(strings.TrimSpace(string(pinned)), "\n") {
		if !slices.Contains(compiled, line) {
			t.Errorf("the generated code has lost %q", line)
		}
		if !slices.Contains(published, line) {
			t.Errorf("plugin.proto has lost %q", line)
		}
	}
}

// declarations has a line for each method, field and value: where it is, and how a .proto file declares it.
func declarations(file protoreflect.FileDescriptor) (lines []string) {
	add := func(d protoreflect.Descriptor, format string, args ...any) {
		lines = append(lines, string(d.FullName())+": "+fmt.Sprintf(format, args...))
	}
	stream := map[bool]string{true: "stream "}
	for i := range file.Services().Len() {
		service := file.Services().Get(i)
		for j := range service.Methods().Len() {
			m := service.Methods().Get(j)
			add(service, "rpc %s(%s%s) returns (%s%s)", m.Name(), stream[m.IsStreamingClient()], m.Input().Name(), stream[m.IsStreamingServer()], m.Output().Name())
		}
	}
	for i := range file.Enums().Len() {
		enum := file.Enums().Get(i)
		for j := range enum.Values().Len() {
			add(enum, "%s = %d", enum.Values().Get(j).Name(), enum.Values().Get(j).Number())
		}
	}
	var walk func(protoreflect.MessageDescriptors)
	walk = func(messages protoreflect.MessageDescriptors) {
		for i := range messages.Len() {
			message := messages.Get(i)
			for j := range message.Fields().Len() {
				f, scope := message.Fields().Get(j), protoreflect.Descriptor(message)
				if oneof := f.ContainingOneof(); oneof != nil && !oneof.IsSynthetic() {
					scope = oneof
				}
				add(scope, "%s %s = %d", fieldType(f), f.Name(), f.Number())
			}
			walk(message.Messages())
		}
	}
	walk(file.Messages())
	return lines
}

func fieldType(f protoreflect.FieldDescriptor) string {
	name := f.Kind().String()
	if f.Message() != nil {
		name = string(f.Message().Name())
	} else if f.Enum() != nil {
		name = string(f.Enum().Name())
	}
	switch {
	case f.IsList():
		return "repeated " + name
	case f.HasOptionalKeyword():
		return "optional " + name
	}
	return name
}

// sourceDeclarations is like declarations, for the file that other languages generate their code from.
func sourceDeclarations(source string) (lines []string) {
	var scope []string
	source = regexp.MustCompile(`//.*`).ReplaceAllString(source, "")
	for _, statement := range regexp.MustCompile(`([^{};]*)([{};])`).FindAllStringSubmatch(source, -1) {
		switch words, end := strings.Fields(statement[1]), statement[2]; {
		case end == "}":
			scope = scope[:len(scope)-1]
		case end == "{", len(words) == 2 && words[0] == "package":
			scope = append(scope, words[1])
		default:
			lines = append(lines, strings.Join(scope, ".")+": "+strings.Join(words, " "))
		}
	}
	return lines
}
