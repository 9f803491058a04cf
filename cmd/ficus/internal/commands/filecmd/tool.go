package filecmd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/reconcile/resolve"
)

// toolArguments says how some merge tools take their files. Any other gets the
// result first, then the versions, which suits vimdiff and every editor.
var toolArguments = map[string]string{
	"meld":     "{mine} {result} {theirs}",
	"kdiff3":   "{base} {mine} {theirs} -o {result}",
	"opendiff": "{mine} {theirs} -ancestor {base} -merge {result}",
	"code":     "--wait --merge {theirs} {mine} {base} {result}",
}

// resolveWithTool has a person merge a conflict, starting from the merge with markers.
func resolveWithTool(ctx context.Context, client *control.Client, conflict *control.Conflict, tool string) error {
	request, err := resolveRequest(conflict, "tool", "")
	if err != nil {
		return err
	}
	workspace, err := resolve.NewWorkspace(string(conflict.GetPath()))
	if err != nil {
		return err
	}
	result, edited, err := runTool(ctx, client, conflict, workspace, tool)
	if err == nil {
		err = control.Explain(sendResolution(ctx, client, request, bytes.NewReader(result)))
	}
	if err != nil && edited {
		return fmt.Errorf("%w; your work is in %s", err, output.ShellQuote(workspace.Path("result")))
	}
	return errors.Join(err, workspace.Remove())
}

func runTool(ctx context.Context, client *control.Client, conflict *control.Conflict, workspace *resolve.Workspace, tool string) (result []byte, edited bool, err error) {
	roles, start, clean, err := writeToolFiles(ctx, client, conflict, workspace)
	if err != nil {
		return nil, false, err
	}
	if arguments, known := toolArguments[filepath.Base(tool)]; known && slices.Equal(roles, []string{"result", "mine", "theirs"}) {
		tool += " " + arguments
	}
	argv, err := workspace.Argv(tool, roles...)
	if err != nil {
		return nil, false, cmdline.UsageError{Err: err}
	}
	program := exec.Command(argv[0], argv[1:]...)
	program.Stdin, program.Stdout, program.Stderr = os.Stdin, os.Stdout, os.Stderr
	// The names under which git gives the same files to its merge tools.
	program.Env = append(os.Environ(), "BASE="+workspace.Path("base"), "LOCAL="+workspace.Path("mine"), "REMOTE="+workspace.Path("theirs"), "MERGED="+workspace.Path("result"))
	if err := program.Start(); err != nil {
		return nil, false, err
	}
	failed := program.Wait()
	result, err = workspace.Get("result")
	edited = err == nil && !bytes.Equal(result, start)
	unresolved := func(why string) error {
		return fmt.Errorf("%w: %s, so %q was not changed", api.ErrConflict, why, fullPath(conflict))
	}
	switch {
	case failed != nil:
		err = unresolved(fmt.Sprintf("%s ended with %v", argv[0], failed))
	case err != nil:
	case resolve.HasMarkers(result) && !clean:
		err = unresolved("the result still has conflict markers")
	case !edited && !clean:
		err = unresolved("the result was not edited")
	}
	return result, edited, err
}

// writeToolFiles writes the files for a tool. It returns their roles, what the result starts
// as, and whether that is a clean merge.
func writeToolFiles(ctx context.Context, client *control.Client, conflict *control.Conflict, workspace *resolve.Workspace) (roles []string, start []byte, clean bool, err error) {
	roles = []string{"result", "mine"}
	for _, v := range conflict.GetVersions() {
		var text []byte
		if v.GetSize() > resolve.MaxSize {
			return nil, nil, false, fmt.Errorf("%w: a version is larger than %s; use `ficus cat --version` and --with", api.ErrConflict, output.Size(resolve.MaxSize))
		} else if hasBytes(v) {
			if text, err = readVersion(ctx, client, conflict, &control.CatRequest{Version: v.GetId()}); err != nil {
				return nil, nil, false, err
			}
		}
		role := "mine"
		if v.GetShown() {
			start = text
		} else {
			if role = "theirs"; len(roles) > 2 {
				role += strconv.Itoa(len(roles) - 1)
			}
			roles = append(roles, role)
		}
		if err := workspace.Put(role, text); err != nil {
			return nil, nil, false, err
		}
	}
	base, err := readVersion(ctx, client, conflict, &control.CatRequest{Base: true})
	if err != nil && !errors.Is(err, api.ErrConflict) {
		return nil, nil, false, err
	}
	if merged, err := readVersion(ctx, client, conflict, &control.CatRequest{Merged: true}); err == nil {
		start, clean = merged, !resolve.HasMarkers(merged)
	} else if !errors.Is(err, api.ErrConflict) {
		return nil, nil, false, err
	}
	return roles, start, clean, errors.Join(workspace.Put("base", base), workspace.Put("result", start))
}
