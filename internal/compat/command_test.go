package compat

import (
	"go/ast"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tenantmig/tenantmig"
	"github.com/tenantmig/tenantmig/cli"
)

// addCommand takes the verbs and flags from the real command, and their --json output from its source:
// a verb prints what it passes to call.report.
func (s *surface) addCommand(src *source) {
	definitions := map[string]*ast.CallExpr{}
	for _, call := range src.callsOf("verb", src.all()) {
		definitions[src.stringOf(call.Args[0])] = call
	}
	var addVerb func(*cobra.Command)
	addVerb = func(cmd *cobra.Command) {
		subject := "command " + cmd.CommandPath() + ":"
		s.add("%s exists", subject)
		for _, alias := range cmd.Aliases {
			s.add("%s alias %s", subject, alias)
		}
		cmd.LocalNonPersistentFlags().VisitAll(func(f *pflag.Flag) { s.addFlag(subject+" flag", f) })
		cmd.PersistentFlags().VisitAll(func(f *pflag.Flag) { s.addFlag(subject+" global flag", f) })
		if definition, ok := definitions[cmd.Use]; ok {
			for _, report := range src.callsOf("report", src.reachable(definition)) {
				s.addValue(subject+" output", src, report.Args[0])
			}
		}
		for _, verb := range cmd.Commands() {
			addVerb(verb)
		}
	}
	root := cli.New(tenantmig.Config{})
	root.InitDefaultVersionFlag()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	addVerb(root)
}

func (s *surface) addFlag(subject string, f *pflag.Flag) {
	details := []string{f.Value.Type()}
	if f.DefValue != "" {
		details = append(details, "default "+f.DefValue)
	}
	if _, required := f.Annotations[cobra.BashCompOneRequiredFlag]; required {
		details = append(details, "required")
	}
	s.add("%s --%s %s", subject, f.Name, strings.Join(details, ", "))
	// A line of its own, so that a flag may gain a shorthand.
	if f.Shorthand != "" {
		s.add("%s --%s has shorthand -%s", subject, f.Name, f.Shorthand)
	}
}

func (s *surface) addEnvironment(src *source) {
	nodes := src.all()
	for _, function := range []string{"os.Getenv", "os.LookupEnv"} {
		for _, call := range src.callsOf(function, nodes) {
			if name := src.stringOf(call.Args[0]); name != "" {
				s.add("environment %s", name)
			}
		}
	}
}
