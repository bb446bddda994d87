package admin_test

import (
	"encoding/json"
	"fmt"
	"mime"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/weirmq/weir/core/internal/admin"
	"github.com/weirmq/weir/internal/adminapi"
)

// loadSpec loads the OpenAPI file, and makes its schemas refuse unknown fields. The file itself
// allows them, so that later releases can add fields.
var loadSpec = sync.OnceValues(func() (*openapi3.T, error) {
	doc, err := openapi3.NewLoader().LoadFromData(admin.OpenAPI)
	if err != nil {
		return nil, err
	}
	for _, schema := range doc.Components.Schemas {
		schema.Value.WithoutAdditionalProperties()
	}
	return doc, nil
})

func spec(t *testing.T) *openapi3.T {
	t.Helper()
	doc, err := loadSpec()
	must(t, err)
	return doc
}

func conform(t *testing.T, r *http.Request, got reply) {
	t.Helper()
	item := spec(t).Paths.Value(r.URL.Path)
	if item == nil && strings.HasPrefix(r.URL.Path, "/debug/pprof/") {
		item = spec(t).Paths.Value("/debug/pprof/{name}")
	}
	if item == nil || item.GetOperation(r.Method) == nil {
		if got.status < 400 && r.Method != "HEAD" {
			t.Errorf("%s %s is not in openapi.json, but answers %d", r.Method, r.URL.Path, got.status)
		}
		return
	}
	described := item.GetOperation(r.Method).Responses.Status(got.status)
	if described == nil {
		t.Fatalf("openapi.json has no reply %d to %s %s: %s", got.status, r.Method, r.URL.Path, got.body)
	}
	switch kind, _, _ := mime.ParseMediaType(got.header.Get("Content-Type")); {
	case got.status == http.StatusNoContent:
	case described.Value.Content[kind] == nil:
		t.Errorf("openapi.json has no reply of type %q to %s %s", kind, r.Method, r.URL.Path)
	case kind == "application/json":
		fits(t, described.Value.Content[kind].Schema, got.body)
	}
}

func fits(t *testing.T, schema *openapi3.SchemaRef, body []byte) {
	t.Helper()
	var value any
	must(t, json.Unmarshal(body, &value))
	if err := schema.Value.VisitJSON(value); err != nil {
		t.Errorf("%.300s is no %s: %.300v", body, schema.Ref, err)
	}
}

func TestOpenAPIHasTheRoutesAndNoOthers(t *testing.T) {
	must(t, spec(t).Validate(t.Context()))
	var described, served []string
	for path, item := range spec(t).Paths.Map() {
		for method, op := range item.Operations() {
			route := admin.Route{Method: method, Path: path, Public: op.Security != nil && len(*op.Security) == 0}
			for _, p := range op.Parameters {
				if p.Value.In == openapi3.ParameterInQuery {
					route.Parameters = append(route.Parameters, p.Value.Name)
				}
			}
			slices.Sort(route.Parameters)
			described = append(described, fmt.Sprintf("%+v", route))
		}
	}
	for _, route := range admin.Routes() {
		served = append(served, fmt.Sprintf("%+v", route))
	}
	slices.Sort(described)
	slices.Sort(served)
	if !slices.Equal(described, served) {
		t.Errorf("described:\n%s\nserved:\n%s", strings.Join(described, "\n"), strings.Join(served, "\n"))
	}
	same(t, "the served file", string(start(t, setup{}).expect(200, "GET /openapi.json", "").body), string(admin.OpenAPI))
}

func TestOpenAPIHasTheBoundsOfTheParameters(t *testing.T) {
	w := start(t, setup{})
	for path, item := range spec(t).Paths.Map() {
		for method, op := range item.Operations() {
			line := method + " " + strings.Replace(path, "{name}", "heap", 1)
			for _, p := range op.Parameters {
				others := requiredExcept(op, p.Value.Name)
				switch name, s := p.Value.Name, p.Value.Schema.Value; {
				case s.Max != nil:
					w.refused(400, line+query(append(others, name, fmt.Sprint(int(*s.Max)+1))...), "", fmt.Sprintf("from %d to %d,", int(*s.Min), int(*s.Max)))
				case p.Value.Required && p.Value.In == openapi3.ParameterInQuery:
					w.refused(400, line+query(others...), "", name+" is missing")
				}
			}
		}
	}
}

// requiredExcept returns the names of an operation's other required query parameters, each followed by a valid value.
func requiredExcept(op *openapi3.Operation, name string) (pairs []string) {
	for _, p := range op.Parameters {
		if p.Value.Required && p.Value.In == openapi3.ParameterInQuery && p.Value.Name != name {
			pairs = append(pairs, p.Value.Name, "1")
		}
	}
	return pairs
}

// Every reply that any test receives is validated against the file. This test covers the fields
// that replies usually omit.
func TestOpenAPIHasTheFieldsOfTheBodies(t *testing.T) {
	schemas, seen := spec(t).Components.Schemas, map[string]bool{}
	var compare func(where string, typ reflect.Type, schema *openapi3.Schema, request bool)
	compare = func(where string, typ reflect.Type, schema *openapi3.Schema, request bool) {
		if typ.Kind() == reflect.Pointer {
			typ = typ.Elem()
		}
		if !schema.Type.Is(jsonType(typ)) {
			t.Fatalf("%s is a %v, but is described as %v", where, typ, schema.Type)
		}
		switch {
		case typ.Kind() == reflect.Slice:
			compare(where, typ.Elem(), schema.Items.Value, request)
		case typ.Kind() == reflect.Map:
			compare(where, typ.Elem(), schema.AdditionalProperties.Schema.Value, request)
		case jsonType(typ) == "object":
			seen[typ.Name()] = true
			fields := slices.DeleteFunc(reflect.VisibleFields(typ), func(f reflect.StructField) bool { return f.Anonymous })
			// The embedded struct Payload hides its own field of the same name.
			if typ == reflect.TypeFor[adminapi.Retained]() || typ == reflect.TypeFor[adminapi.Parked]() {
				fields = append(fields, reflect.TypeFor[adminapi.Payload]().Field(0))
			}
			same(t, "the fields of "+typ.Name(), len(schema.Properties), len(fields))
			for _, f := range fields {
				name, omitted, _ := strings.Cut(f.Tag.Get("json"), ",")
				if schema.Properties[name] == nil {
					t.Fatalf("%s.%s is not described", typ.Name(), name)
				}
				if !request {
					same(t, typ.Name()+" requires "+name, slices.Contains(schema.Required, name), omitted == "")
				}
				compare(typ.Name()+"."+name, f.Type, schema.Properties[name].Value, request)
			}
		}
	}
	for _, body := range []any{
		adminapi.Error{},
		adminapi.Status{},
		adminapi.History{},
		adminapi.ClientPage{},
		adminapi.ClientDetail{},
		adminapi.RetainedPage{},
		adminapi.TreePage{},
		adminapi.Deleted{},
		adminapi.Publish{},
		adminapi.ConnectorList{},
		adminapi.ParkedPage{},
		adminapi.ParkedCount{},
		adminapi.PluginList{},
		adminapi.Reload{},
		adminapi.TraceEvent{},
	} {
		typ := reflect.TypeOf(body)
		compare(typ.Name(), typ, schemas[typ.Name()].Value, typ.Name() == "Publish")
	}
	same(t, "schemas", len(schemas), len(seen))
}

func jsonType(typ reflect.Type) string {
	switch kind := typ.Kind(); {
	case kind == reflect.String, typ == reflect.TypeFor[time.Time]():
		return "string"
	case kind == reflect.Struct, kind == reflect.Map:
		return "object"
	case kind == reflect.Slice:
		return "array"
	case kind == reflect.Bool:
		return "boolean"
	case kind == reflect.Float64:
		return "number"
	}
	return "integer"
}
