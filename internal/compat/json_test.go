package compat

import (
	"cmp"
	"go/ast"
	"go/types"
	"reflect"
	"strings"
)

// typeNames maps types to their exported names, which for an alias differ from their own.
type typeNames map[types.Type]string

func exportedStructs(pkg *types.Package) typeNames {
	names := typeNames{}
	for _, name := range pkg.Scope().Names() {
		object, ok := pkg.Scope().Lookup(name).(*types.TypeName)
		if !ok || !object.Exported() {
			continue
		}
		if _, ok := object.Type().Underlying().(*types.Struct); ok {
			names[types.Unalias(object.Type())] = name
		}
	}
	return names
}

// addPublicJSON describes the root package's structs that have a JSON tag.
func (s *surface) addPublicJSON() {
	for t, name := range s.publicNames {
		structure := t.Underlying().(*types.Struct)
		if !hasJSONTag(structure) {
			continue
		}
		if hasEncoder(t) {
			s.add("json %s has its own encoding", name)
			continue
		}
		s.addFields("json "+name+" ", structure)
	}
}

func hasJSONTag(structure *types.Struct) bool {
	for i := range structure.NumFields() {
		if reflect.StructTag(structure.Tag(i)).Get("json") != "" {
			return true
		}
	}
	return false
}

func hasEncoder(t types.Type) bool {
	methods := types.NewMethodSet(types.NewPointer(t))
	return methods.Lookup(nil, "MarshalJSON") != nil || methods.Lookup(nil, "MarshalText") != nil
}

// addValue describes the JSON of an expression. The constant keys of a map literal count as fields.
func (s *surface) addValue(subject string, src *source, value ast.Expr) {
	literal, isLiteral := value.(*ast.CompositeLit)
	mapType, isMap := src.TypeOf(value).Underlying().(*types.Map)
	if !isLiteral || !isMap {
		s.addDocument(subject, src.TypeOf(value))
		return
	}
	s.add("%s is object", subject)
	for _, element := range literal.Elts {
		path := subject + " ." + src.stringOf(element.(*ast.KeyValueExpr).Key)
		s.add("%s %s", path, s.describeType(path, mapType.Elem()))
	}
}

// addDocument describes a whole body or output.
func (s *surface) addDocument(subject string, t types.Type) {
	s.add("%s is %s", subject, s.describeType(subject+" ", t))
}

// addFields describes a struct's fields as encoding/json writes them.
func (s *surface) addFields(path string, structure *types.Struct) {
	for i := range structure.NumFields() {
		field := structure.Field(i)
		tag := reflect.StructTag(structure.Tag(i)).Get("json")
		name, options, _ := strings.Cut(tag, ",")
		inner, isStruct := field.Type().Underlying().(*types.Struct)
		if field.Embedded() && isStruct && tag == "" {
			s.addFields(path, inner)
			continue
		}
		if !field.Exported() || tag == "-" {
			continue
		}
		fieldPath := path + "." + cmp.Or(name, field.Name())
		fact := fieldPath + " " + s.describeType(fieldPath, field.Type())
		if options != "" {
			fact += ", " + options
		}
		s.add("%s", fact)
	}
}

// describeType names a type as a reader of JSON sees it. A public struct goes by its name. The name of
// any other means nothing to that reader, so it is an "object", and its fields are added below path.
func (s *surface) describeType(path string, t types.Type) string {
	t = types.Unalias(t)
	if name, ok := s.publicNames[t]; ok {
		return name
	}
	switch {
	case t.String() == "time.Time":
		return "time"
	case t.String() == "time.Duration":
		return "nanoseconds"
	case hasEncoder(t):
		return "its own encoding"
	}
	switch t := t.Underlying().(type) {
	case *types.Pointer:
		return "optional " + s.describeType(path, t.Elem())
	case *types.Slice:
		return "array of " + s.describeType(path+"[]", t.Elem())
	case *types.Map:
		return "map of " + s.describeType(path+".*", t.Elem())
	case *types.Struct:
		s.addFields(path, t)
		return "object"
	case *types.Basic:
		return describeBasic(t)
	}
	return t.String()
}

func describeBasic(t *types.Basic) string {
	switch {
	case t.Info()&types.IsInteger != 0:
		return "integer"
	case t.Info()&types.IsFloat != 0:
		return "number"
	case t.Info()&types.IsBoolean != 0:
		return "boolean"
	}
	return t.Name()
}
