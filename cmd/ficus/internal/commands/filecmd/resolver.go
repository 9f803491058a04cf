package filecmd

import (
	"fmt"
	"os/exec"
	"path/filepath"

	"github.com/kballard/go-shellquote"
	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/resolve"
)

type resolverJSON struct {
	Dir      string `json:"dir"`
	Pattern  string `json:"pattern"`
	Resolver string `json:"resolver"`
}

func Resolver() *cli.Command {
	return cmdline.Group("resolver", "resolve matching conflicts automatically, on this node",
		cmdline.Command(&cli.Command{
			Name: "add", ArgsUsage: "DIR PATTERN merge|union|COMMAND", Usage: "resolve the conflicts below DIR that match PATTERN",
			Description: "PATTERN is as in .gitignore. COMMAND gets three files, the base and two versions. It must\n" +
				"leave its result in the second file or print it, and exit 0. No shell is involved.",
		}, "ficus resolver add ~/Ficus '*.md' merge", 3, cmdline.Unlimited, runResolverAdd),
		cmdline.Command(&cli.Command{
			Name: "list", ArgsUsage: "[DIR]", Usage: "list the resolvers; of those that match, the last counts", Flags: []cli.Flag{cmdline.JSONFlag()},
		}, "ficus resolver list", 0, 1, cmdline.OnTarget(runResolverList)),
		cmdline.Command(&cli.Command{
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
		return cmdline.UsageError{Err: err}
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
	return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
		_, err := client.SetResolver(c.Context, &control.SetResolverRequest{Target: at, Pattern: []byte(c.Args().Get(1)), With: []byte(with)})
		return err
	})
}

func runResolverList(c *cli.Context, client *control.Client, at *control.Target) error {
	list, err := client.Resolvers(c.Context, at)
	if err != nil {
		return err
	}
	resolvers := output.Map(list.GetResolvers(), func(r *control.Resolver) resolverJSON {
		return resolverJSON{Dir: string(r.GetDir()), Pattern: string(r.GetPattern()), Resolver: string(r.GetWith())}
	})
	if c.Bool("json") {
		return output.PrintJSON(resolvers)
	}
	out := output.NewTable()
	for _, r := range resolvers {
		fmt.Fprintf(out, "%s\t%s\t%s\n", output.Escape(r.Dir), output.Escape(r.Pattern), output.Escape(r.Resolver))
	}
	return out.Flush()
}
