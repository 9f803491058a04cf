package resolve

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"slices"
	"syscall"
	"time"

	"ficus/api"
)

// commandTime is how long a resolver's command may run.
const commandTime = time.Minute

// Apply resolves a conflict by the last of the rules that matches it. It reports
// false if none does. Where the rule gives up, the error is an api.ErrConflict.
func (r *Resolver) Apply(ctx context.Context, rules []Rule, conflict *api.Conflict) (bool, error) {
	for _, rule := range slices.Backward(rules) {
		if conflict.Kind == api.UpdateUpdate && rule.matches(conflict.Path) {
			text, err := r.resolveWith(ctx, rule.With, conflict)
			if err == nil {
				err = r.ReplaceWith(conflict, text, "resolved by "+rule.With)
			}
			return err == nil, err
		}
	}
	return false, nil
}

func (r *Resolver) resolveWith(ctx context.Context, with string, conflict *api.Conflict) ([]byte, error) {
	if with == ByMerge || with == ByUnion {
		// Nobody looks at the result, so unrelated texts are joined only where the rule asks for that.
		return clean(r.Merge(ctx, conflict, map[string]Style{ByMerge: Markers, ByUnion: Union}[with]))
	}
	// Otherwise two nodes whose commands disagree would resolve each other's results for ever.
	resolutions := slices.DeleteFunc(slices.Clone(conflict.Versions), func(v api.Version) bool { return v.Content.Alias.IsZero() })
	if len(resolutions) > 1 {
		return nil, refusal{errCrissCross}
	}
	branches, err := r.branches(conflict)
	if err != nil {
		return nil, err
	}
	known, err := r.ancestors(ctx, conflict)
	if err != nil {
		return nil, err
	}
	merged, err := known.mergeAll(branches, func(base []byte, _ error, first, second branch) ([]byte, error) {
		return runCommand(ctx, with, conflict.Path, base, first.text, second.text)
	})
	return merged.text, err
}

// MergeCleanly is Merge, with an overlap as one more api.ErrConflict. Versions with no common
// ancestor have only added lines, so all their lines are kept.
func (r *Resolver) MergeCleanly(ctx context.Context, conflict *api.Conflict, style Style) ([]byte, error) {
	return clean(r.merge(ctx, conflict, style, Union))
}

func clean(merged Merged, err error) ([]byte, error) {
	if err == nil && len(merged.Overlaps) > 0 {
		return nil, refuse("the changes overlap, at line %d of their common ancestor", merged.Overlaps[0])
	}
	return merged.Text, err
}

// runCommand has a command merge two texts. The result is the first text's file, if the
// command changed that, and otherwise what it prints.
func runCommand(ctx context.Context, line, file string, base, first, second []byte) (result []byte, err error) {
	workspace, err := NewWorkspace(path.Base(file))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, workspace.Remove()) }()
	if err := errors.Join(workspace.Put("base", base), workspace.Put("first", first), workspace.Put("second", second), workspace.Put("output", nil)); err != nil {
		return nil, err
	}
	argv, err := workspace.Argv(line, "base", "first", "second")
	if err != nil {
		return nil, err
	}
	output, err := os.OpenFile(workspace.Path("output"), os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, commandTime)
	defer cancel()
	command := exec.CommandContext(ctx, argv[0], argv[1:]...)
	command.Dir, command.Stdout, command.Env = workspace.dir, output, append(os.Environ(), "FICUS_PATH="+file)
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	if err := errors.Join(command.Run(), output.Close()); err != nil {
		return nil, refusal{fmt.Errorf("%s: %w", argv[0], err)}
	}
	if result, err = workspace.Get("first"); err != nil || !bytes.Equal(result, first) {
		return result, err
	}
	if result, err = workspace.Get("output"); err == nil && len(result) == 0 {
		err = refuse("%s succeeded, but neither changed the first version nor printed a result", argv[0])
	}
	return result, err
}
