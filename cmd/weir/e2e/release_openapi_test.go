//go:build release

package e2e

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// The tests of core/internal/admin check that openapi.json describes exactly the routes, parameters and fields that
// the code has. So a comparison of two versions of that file also covers the fields that most replies leave out.
func TestReleasedOpenAPIIsKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		released, current := describeAPI(openAPIOf(t, r.binary())), describeAPI(openAPIOf(t, Binary()))
		mustKeep(t, "openapi.json", released.offers, current.offers)
		for input, now := range current.inputs {
			before, existed := released.inputs[input]
			switch {
			case now.required && !before.required && released.offers[now.parent]:
				t.Errorf("openapi.json: %s is required now", input)
			case existed && (now.least > before.least || now.most < before.most):
				t.Errorf("openapi.json: %s took %v to %v, and takes %v to %v now",
					input, before.least, before.most, now.least, now.most)
			}
		}
	})
}

// apiDescription is an OpenAPI document in a form that can be compared.
type apiDescription struct {
	// offers has the routes, parameters, fields, types and choices. A later version may add to them.
	offers nameSet
	// inputs has what the API demands of each parameter and each field of a request. A later version may demand less.
	inputs map[string]inputRule
}

type inputRule struct {
	parent      string // the route or the object that has the input
	required    bool
	least, most float64
}

// openAPIOf returns the description that a binary serves.
func openAPIOf(t *testing.T, binary string) *openapi3.T {
	t.Helper()
	s := serveVersion(t, binary)
	defer s.Stop()
	doc, err := openapi3.NewLoader().LoadFromData([]byte(callAdmin(s, "GET", "/openapi.json", "")))
	Must(t, err)
	return doc
}

// isPublic reports whether a route needs no token.
func isPublic(operation *openapi3.Operation) bool {
	return operation.Security != nil && len(*operation.Security) == 0
}

func describeAPI(doc *openapi3.T) apiDescription {
	d := apiDescription{nameSet{}, map[string]inputRule{}}
	for path, item := range doc.Paths.Map() {
		for method, operation := range item.Operations() {
			d.addRoute(method+" "+path, operation)
		}
	}
	return d
}

func (d apiDescription) addRoute(route string, operation *openapi3.Operation) {
	d.offers[route] = true
	if isPublic(operation) {
		d.offers[route+" without a token"] = true
	}
	for _, p := range operation.Parameters {
		d.addInput(route, route+" parameter "+p.Value.Name, p.Value.Schema.Value, p.Value.Required)
	}
	if body := operation.RequestBody; body != nil {
		for mediaType, content := range body.Value.Content {
			d.addInput(route, route+" request "+mediaType+" ", content.Schema.Value, body.Value.Required)
		}
	}
	for status, response := range operation.Responses.Map() {
		d.offers[route+" reply "+status] = true
		for mediaType, content := range response.Value.Content {
			d.addOutput(route+" reply "+status+" "+mediaType+" ", content.Schema.Value)
		}
	}
}

// addValue adds what inputs and outputs have in common.
func (d apiDescription) addValue(name string, schema *openapi3.Schema) {
	d.offers[name], d.offers[fmt.Sprint(name, " of type ", schema.Type.Slice())] = true, true
	for _, choice := range schema.Enum {
		d.offers[fmt.Sprint(name, " with the choice ", choice)] = true
	}
}

func (d apiDescription) addInput(parent, name string, schema *openapi3.Schema, required bool) {
	d.addValue(name, schema)
	rule := inputRule{parent, required, math.Inf(-1), math.Inf(1)}
	if schema.Min != nil {
		rule.least = *schema.Min
	}
	if schema.Max != nil {
		rule.most = *schema.Max
	}
	d.inputs[name] = rule
	for field, property := range schema.Properties {
		d.addInput(name, name+"."+field, property.Value, slices.Contains(schema.Required, field))
	}
	if schema.Items != nil {
		d.addInput(name, name+"[]", schema.Items.Value, false)
	}
}

func (d apiDescription) addOutput(name string, schema *openapi3.Schema) {
	d.addValue(name, schema)
	for _, field := range schema.Required {
		d.offers[name+"."+field+" in every reply"] = true
	}
	for field, property := range schema.Properties {
		d.addOutput(name+"."+field, property.Value)
	}
	if schema.Items != nil {
		d.addOutput(name+"[]", schema.Items.Value)
	}
	if values := schema.AdditionalProperties.Schema; values != nil {
		d.addOutput(name+".*", values.Value)
	}
}
