package filecmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
)

// strategies are the flags of resolve, of which one is given.
var strategies = []string{"mine", "theirs", "take", "both", "merge", "tool", "with", "delete"}

func Resolve() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "resolve", ArgsUsage: "[PATH...]", Usage: "resolve conflicts",
		Description: "A folder means every conflict below it. What is not kept stays in history.\n" +
			"A unit, such as a git repository, is resolved as a whole.\n" +
			"With no flag, on a terminal, it asks about each. The status is 4 if one is left for a person.",
		Flags: []cli.Flag{
			cmdline.BoolFlag("mine", "keep the version shown here"),
			cmdline.BoolFlag("theirs", "keep the only other version"),
			&cli.StringFlag{Name: "take", Usage: "keep version `ID`"},
			cmdline.BoolFlag("both", "keep each version, the others as NAME.conflict-NODE"),
			cmdline.BoolFlag("merge", "merge the changes line by line, unless they overlap; in a git repository, keep all sides' work"),
			&cli.StringFlag{Name: "tool", Usage: "merge by hand with `CMD`, such as vimdiff or meld"},
			&cli.StringFlag{Name: "with", Usage: "put the bytes of `FILE` in place of all versions; - reads stdin"},
			cmdline.BoolFlag("delete", "remove all versions"),
		},
	}, "ficus resolve notes.txt --merge", 0, cmdline.Unlimited, runResolve)
}

func runResolve(c *cli.Context) error {
	given := slices.DeleteFunc(slices.Clone(strategies), func(strategy string) bool { return c.Value(strategy) == false || c.Value(strategy) == "" })
	asking := len(given) == 0 && output.IsTerminal(os.Stdin) && output.IsTerminal(os.Stdout)
	if len(given) != 1 && !asking {
		return cmdline.Usagef("give one of --mine, --theirs, --take ID, --both, --merge, --tool CMD, --with FILE or --delete")
	} else if c.NArg() == 0 && !asking {
		return cmdline.Usagef("give the PATH to resolve; a folder means every conflict below it")
	}
	return cmdline.WithDaemon(c, func(client *control.Client) error {
		conflicts, err := conflictsInArguments(c, client)
		if err == nil && !asking {
			conflicts, err = withoutEnclosing(conflicts)
		}
		switch {
		case err != nil:
			return err
		case len(conflicts) == 0:
			fmt.Println("No conflicts.")
			return nil
		case asking:
			return resolveInteractively(c.Context, client, conflicts)
		}
		if strategy := given[0]; (strategy == "take" || strategy == "with") && len(conflicts) > 1 {
			return cmdline.Usagef("--%s is about one file, and there are %d conflicts; give one path", strategy, len(conflicts))
		}
		// Build every request first, so that a bad one changes nothing.
		requests, left := make([]*control.ResolveRequest, len(conflicts)), 0
		for i, conflict := range conflicts {
			if requests[i], err = resolveRequest(conflict, given[0], c.String("take")); err != nil {
				return err
			}
		}
		for i, request := range requests {
			var failure error
			switch {
			case given[0] == "tool":
				failure = resolveWithTool(c.Context, client, conflicts[i], c.String("tool"))
			case given[0] == "merge" && isUnit(conflicts[i]):
				failure = mergeRepository(c.Context, client, conflicts[i])
			default:
				failure = resolveWithFile(c.Context, client, request, c.String("with"))
			}
			switch {
			case failure == nil:
				fmt.Printf("Resolved %s\n", output.Escape(fullPath(conflicts[i])))
			case len(requests) == 1 || c.Err() != nil:
				return failure
			default:
				output.Warn(control.Explain(failure).Error())
				left++
			}
		}
		return unresolvedError(left, len(requests))
	})
}

// withoutEnclosing leaves out the units of which only a part was named, since resolving one
// changes more than that. It fails if nothing else is left.
func withoutEnclosing(conflicts []*control.Conflict) ([]*control.Conflict, error) {
	named := slices.DeleteFunc(slices.Clone(conflicts), (*control.Conflict).GetEncloses)
	for _, c := range conflicts {
		if !c.GetEncloses() {
			continue
		}
		if len(named) == 0 {
			return nil, fmt.Errorf("that is a part of %q, whose files are resolved together; give that folder", fullPath(c))
		}
		output.Warn(fmt.Sprintf("%q stays in conflict, as only a part of it was given", fullPath(c)))
	}
	return named, nil
}

func unresolvedError(left, all int) error {
	if left == 0 {
		return nil
	}
	return fmt.Errorf("%w: %d of %d are left", api.ErrConflict, left, all)
}

func conflictsInArguments(c *cli.Context, client *control.Client) (all []*control.Conflict, err error) {
	listed := map[string]*control.Conflict{}
	for i := range max(c.NArg(), 1) {
		at, err := cmdline.Target(c, i)
		if err != nil {
			return nil, err
		}
		list, err := control.Merged(client.Conflicts(c.Context, at))
		if err != nil {
			return nil, err
		}
		if len(list.GetConflicts()) == 0 && !list.GetFolder() && !at.GetImplied() {
			return nil, fmt.Errorf("%q is not in conflict; `ficus conflicts` lists what is", at.GetPath())
		}
		for _, conflict := range list.GetConflicts() {
			if first := listed[fullPath(conflict)]; first == nil {
				all, listed[fullPath(conflict)] = append(all, conflict), conflict
			} else if !conflict.GetEncloses() {
				first.Encloses = false
			}
		}
	}
	return all, nil
}

// resolveRequest builds the request for a strategy. It names the listed versions, so a newer one makes it fail.
func resolveRequest(conflict *control.Conflict, strategy, id string) (*control.ResolveRequest, error) {
	path := fullPath(conflict)
	request := &control.ResolveRequest{Action: uint32(api.Take), Target: targetOf(conflict), Seen: output.Map(conflict.GetVersions(), (*control.Version).GetId)}
	switch {
	case !isUnit(conflict):
	case strategy == "mine":
		return request, nil // with no version, as the side shown here gets a new id with each change
	case strategy == "tool" || strategy == "with" || strategy == "delete":
		return nil, cmdline.Usagef("--%s is for a file, and %q is a folder whose files are resolved together; "+
			"use --mine, --theirs, --take ID, --both or, for a git repository, --merge", strategy, path)
	}
	if action, simple := map[string]api.Action{"both": api.KeepBoth, "delete": api.Delete, "with": api.Replace, "tool": api.Replace}[strategy]; simple || strategy == "merge" {
		request.Action, request.Merge = uint32(action), strategy == "merge"
		return request, nil
	}
	chosen := slices.DeleteFunc(slices.Clone(conflict.GetVersions()), func(v *control.Version) bool {
		return strategy == "mine" && !v.GetShown() || strategy == "theirs" && v.GetShown() || strategy == "take" && v.GetId() != id
	})
	switch {
	case len(chosen) == 1:
		request.Version = chosen[0].GetId()
		return request, nil
	case strategy == "take":
		return nil, fmt.Errorf("%q has no version %q; `ficus conflicts` lists its versions", path, id)
	}
	return nil, fmt.Errorf("%w: %q has %d other versions; choose one with --take ID", api.ErrConflict, path, len(chosen))
}

func resolveWithFile(ctx context.Context, client *control.Client, request *control.ResolveRequest, path string) error {
	switch {
	case api.Action(request.GetAction()) != api.Replace:
		return sendResolution(ctx, client, request, nil)
	case path == "-":
		return sendResolution(ctx, client, request, os.Stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(control.Explain(sendResolution(ctx, client, request, file)), file.Close())
}

// sendResolution sends a request, with the bytes to put in place if there are any.
func sendResolution(ctx context.Context, client *control.Client, request *control.ResolveRequest, data io.Reader) error {
	// Cancelling, unlike closing, keeps the daemon from acting on half the bytes.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := client.Resolve(ctx)
	if err != nil {
		return err
	}
	// If a send fails, CloseAndRecv returns the reason.
	for more := stream.Send(request) == nil && data != nil; more; {
		piece, err := io.ReadAll(io.LimitReader(data, 512<<10))
		if err != nil {
			return err
		}
		more = len(piece) > 0 && stream.Send(&control.ResolveRequest{Data: piece}) == nil
	}
	_, err = stream.CloseAndRecv()
	return err
}
