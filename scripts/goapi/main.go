// Command goapi prints the module's exported API as one Go package, for `make breaking` to give to apidiff.
//
// apidiff compares types of other packages by name alone. Given the real packages, it would reject a type that
// has moved behind an alias, and would miss a change to an internal type that an alias exposes.
package main

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"log"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

var (
	packages     = map[string]*types.Package{} // by the prefix of their flattened names
	declarations = map[string]string{}         // by flattened name
	imports      = map[string]bool{}
	qualified    = regexp.MustCompile(`(\w+_)\.(\w+)`)
	madeUpName   = regexp.MustCompile(`#\w+`) // what the compiler calls a blank result
)

func main() {
	list := exec.Command("go", "list", "-export", "-f", `{{if ne .Name "main"}}{{.ImportPath}} {{.Export}}{{end}}`, "./...")
	list.Stderr = os.Stderr
	listed, err := list.Output()
	if err != nil {
		log.Fatal(err)
	}
	var file string
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(file) })
	for line := range strings.Lines(string(listed)) {
		var path string
		if path, file, _ = strings.Cut(strings.TrimSpace(line), " "); strings.Contains(path, "/internal/") {
			continue
		}
		pkg, err := loader.Import(path)
		if err != nil {
			log.Fatal(err)
		}
		for _, name := range slices.DeleteFunc(pkg.Scope().Names(), func(name string) bool { return !token.IsExported(name) }) {
			declare(pkg.Scope().Lookup(name))
		}
	}
	fmt.Printf("package api\n\n%s\n%s", strings.Join(slices.Sorted(maps.Keys(imports)), ""), strings.Join(slices.Sorted(maps.Values(declarations)), ""))
}

func prefix(pkg *types.Package) string {
	name := strings.NewReplacer("/", "_", ".", "_", "-", "_").Replace(pkg.Path())
	if !strings.HasPrefix(pkg.Path(), "ficus/") {
		imports[fmt.Sprintf("import %s %q\n", name, pkg.Path())] = true
		return name
	}
	packages[name+"_"] = pkg
	return name + "_"
}

// typeName spells a type with flattened names, and declares the module's types that it mentions.
func typeName(t types.Type) string {
	return qualified.ReplaceAllStringFunc(madeUpName.ReplaceAllString(types.TypeString(t, prefix), "_"), func(name string) string {
		pkg, name, _ := strings.Cut(name, ".")
		return declare(packages[pkg].Scope().Lookup(name))
	})
}

// declare returns an object's flattened name, which is exported only if other modules can name the object.
func declare(object types.Object) string {
	name, t := prefix(object.Pkg())+object.Name(), object.Type()
	if object.Exported() && !strings.Contains(name, "_internal_") {
		name = "F" + name[1:]
	}
	if _, begun := declarations[name]; begun {
		return name
	}
	declarations[name] = "" // a type may refer to itself
	switch object := object.(type) {
	case *types.Const:
		spelled, _, _ := strings.Cut(typeName(t), "untyped")
		declarations[name] = fmt.Sprintf("const %s %s = %s\n", name, spelled, object.Val().ExactString())
	case *types.Var:
		declarations[name] = fmt.Sprintf("var %s %s\n", name, typeName(t))
	case *types.Func:
		declarations[name] = fmt.Sprintf("func %s%s { panic(0) }\n", name, typeName(t)[len("func"):])
	case *types.TypeName:
		if object.IsAlias() {
			declarations[name] = fmt.Sprintf("type %s = %s\n", name, typeName(types.Unalias(t)))
		} else {
			declarations[name] = fmt.Sprintf("type %s %s\n%s", name, underlying(t), methods(name, t))
		}
	}
	return name
}

// underlying leaves out a struct's private fields, but keeps whether it can be compared.
func underlying(t types.Type) string {
	s, isStruct := t.Underlying().(*types.Struct)
	if !isStruct {
		return typeName(t.Underlying())
	}
	if !types.Comparable(t) {
		return "struct {\n" + fields(t, s) + "\t_ func()\n}"
	}
	return "struct {\n" + fields(t, s) + "}"
}

// fields lists the exported fields of s that t selects, promoted ones included.
func fields(t types.Type, s *types.Struct) (text string) {
	for field := range s.Fields() {
		if selected, _, _ := types.LookupFieldOrMethod(t, true, nil, field.Name()); field.Exported() && selected == field {
			text += fmt.Sprintf("\t%s %s\n", field.Name(), typeName(field.Type()))
		}
		embedded := field.Type()
		if pointer, is := embedded.(*types.Pointer); is {
			embedded = pointer.Elem()
		}
		if inner, is := embedded.Underlying().(*types.Struct); is && field.Embedded() {
			text += fields(t, inner)
		}
	}
	return text
}

func methods(name string, t types.Type) (text string) {
	byValue := types.NewMethodSet(t)
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		receiver := name
		if byValue.Lookup(nil, method.Obj().Name()) == nil {
			receiver = "*" + name
		}
		if method.Obj().Exported() {
			text += fmt.Sprintf("func (%s) %s%s { panic(0) }\n", receiver, method.Obj().Name(), typeName(method.Type())[len("func"):])
		}
	}
	return text
}
