package commands

import (
	"fmt"
	"os/exec"
	"path/filepath"

	"github.com/kballard/go-shellquote"
	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/resolve"
)

type resolverJSON struct {
	Dir      string `json:"dir"`
	Pattern  string `json:"pattern"`
	Resolver string `json:"resolver"`
}

func resolverCommand() *cli.Command {
	return group("resolver", "resolve matching conflicts automatically, on this node",
		command(&cli.Command{
			Name: "add", ArgsUsage: "DIR PATTERN merge|union|COMMAND", Usage: "resolve the conflicts below DIR that match PATTERN",
			Description: "PATTERN is as in .gitignore. COMMAND gets three files, the base and two versions. It must\n" +
				"leave its result in the second file or print it, and exit 0. No shell is involved.",
		}, "ficus resolver add ~/Ficus '*.md' merge", 3, unlimited, runResolverAdd),
		command(&cli.Command{
			Name: "list", ArgsUsage: "[DIR]", Usage: "list the resolvers; of those that match, the last counts", Flags: []cli.Flag{jsonFlag()},
		}, "ficus resolver list", 0, 1, runResolverList),
		command(&cli.Command{
			Name: "remove", ArgsUsage: "DIR PATTERN", Usage: "remove a resolver",
		}, "ficus resolver remove ~/Ficus '*.md'", 2, 2, func(c *cli.Context) error { return setResolver(c, "") }),
	)
}

func runResolverAdd(c *cli.Context) error {
	rule := resolve.Rule{Pattern: c.Args().Get(1), With: c.Args().Get(2)}
	if c.NArg() > 3 {
		rule.With = shellquote.Join(c.Args().Slice()[2:]...)
	}
	if err := rule.Check(); err != nil {
		return usageError{err}
	}
	if rule.With == resolve.ByMerge || rule.With == resolve.ByUnion {
		return setResolver(c, rule.With)
	}
	// The daemon has another working directory, and perhaps another PATH.
	words, _ := shellquote.Split(rule.With) // Check has split it before
	program, err := exec.LookPath(words[0])
	if err == nil {
		words[0], err = filepath.Abs(program)
	}
	if err != nil {
		return fmt.Errorf("%q is neither merge, union nor a program: %w", words[0], err)
	}
	return setResolver(c, shellquote.Join(words...))
}

func setResolver(c *cli.Context, with string) error {
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		_, err := client.SetResolver(c.Context, &control.SetResolverRequest{Target: at, Pattern: []byte(c.Args().Get(1)), With: []byte(with)})
		return err
	})
}

func runResolverList(c *cli.Context) error {
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		list, err := client.Resolvers(c.Context, at)
		if err != nil {
			return err
		}
		resolvers := mapSlice(list.GetResolvers(), func(r *control.Resolver) resolverJSON {
			return resolverJSON{Dir: string(r.GetDir()), Pattern: string(r.GetPattern()), Resolver: string(r.GetWith())}
		})
		if c.Bool("json") {
			return printJSON(resolvers)
		}
		out := newTable()
		for _, r := range resolvers {
			fmt.Fprintf(out, "%s\t%s\t%s\n", escape(r.Dir), escape(r.Pattern), escape(r.Resolver))
		}
		return out.Flush()
	})
}
