package gitmerge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

// This file runs git. A peer may have written a repository's config, hooks and attributes, and
// even the user's own config if the volume holds their dotfiles. So git never gets the real folder
// as its GIT_DIR. It gets a scratch one, with links to the refs and objects, and a config from here.

// sharedFiles are those of a git folder, beside its objects, that hold the refs.
var sharedFiles = []string{"refs", "packed-refs", "logs", "reftable"}

// safeSettings say how data is stored, and name no command.
var safeSettings = []string{
	"extensions.objectformat", "extensions.refstorage",
	"core.autocrlf", "core.eol", "core.filemode", "core.symlinks", "core.sharedrepository",
}

var plainValue = regexp.MustCompile(`^[A-Za-z0-9]+$`)

// git is a way to run it.
type git struct {
	ctx context.Context
	// home is an empty folder, and dir the working one.
	home, dir string
	scratch   string // the GIT_DIR
	env       []string
	input     string
}

func (m *merger) git() git { return git{ctx: m.ctx, home: m.scratch, dir: m.scratch} }

func (g git) with(env ...string) git {
	g.env = slices.Concat(g.env, env)
	return g
}

func (g git) in(workTree string) git {
	g.dir = workTree
	return g.with("GIT_WORK_TREE=" + workTree)
}

// reading gives git some items as input, each followed by end.
func (g git) reading(items []string, end string) git {
	if g.input = ""; len(items) > 0 {
		g.input = strings.Join(items, end) + end
	}
	return g
}

// toTheEnd is for a command that takes locks, or writes several files that belong together.
func (g git) toTheEnd() git {
	g.ctx = context.WithoutCancel(g.ctx)
	return g
}

// failure is git's own.
type failure struct {
	command, said string
	status        int
}

func (f *failure) Error() string { return fmt.Sprintf("git %s failed: %s", f.command, f.said) }

// isRefusal tells git's answer from a failure to run it.
func isRefusal(err error) bool {
	failed, is := errors.AsType[*failure](err)
	return is && failed.status > 0
}

// run returns what git prints, without the last line end.
func (g git) run(args ...string) (string, error) {
	command := exec.CommandContext(g.ctx, "git", args...)
	command.Env = slices.Concat(slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "GIT_") }), []string{
		"HOME=" + g.home, "XDG_CONFIG_HOME=" + g.home, "GIT_CONFIG_NOSYSTEM=1", "GIT_ATTR_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=",
		"GIT_NO_LAZY_FETCH=1", "GIT_NO_REPLACE_OBJECTS=1", "GIT_DIR=" + filepath.Join(g.home, g.scratch),
		"GIT_AUTHOR_NAME=Ficus", "GIT_AUTHOR_EMAIL=", "GIT_COMMITTER_NAME=Ficus", "GIT_COMMITTER_EMAIL=",
	}, g.env)
	var stdout, stderr bytes.Buffer
	command.Dir, command.Stdin, command.Stdout, command.Stderr = g.dir, strings.NewReader(g.input), &stdout, &stderr
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // only the context interrupts it, and not the terminal
	err := command.Run()
	if exit, failed := errors.AsType[*exec.ExitError](err); failed && g.ctx.Err() != nil {
		err = g.ctx.Err()
	} else if failed {
		err = &failure{command: args[0], said: strings.TrimSpace(stderr.String()), status: exit.ExitCode()}
	}
	return strings.TrimSuffix(stdout.String(), "\n"), err
}

// ask is run for a command whose status 1 means that there is no answer.
func (g git) ask(args ...string) (string, error) {
	out, err := g.run(args...)
	if failed, is := errors.AsType[*failure](err); is && failed.status == 1 {
		return "", nil
	}
	return out, err
}

// list is run for a command that ends each item with a NUL.
func (g git) list(args ...string) ([]string, error) {
	out, err := g.run(args...)
	return strings.FieldsFunc(out, func(r rune) bool { return r == 0 }), err
}

// readConfig only parses the file, and follows no include.
func (r *repository) readConfig(s *side) (map[string]string, error) {
	text, err := s.read(r.path("config"))
	if err != nil {
		return nil, err
	}
	items, err := r.git().reading([]string{text}, "\n").list("config", "--file", "-", "--no-includes", "--list", "-z")
	config := map[string]string{}
	for _, item := range items {
		key, value, _ := strings.Cut(item, "\n")
		config[key] = value
	}
	return config, err
}

// safeConfig returns the text of the config for the repository's scratch folders.
func (r *repository) safeConfig() (string, error) {
	own, err := r.readConfig(r.mine)
	if err != nil {
		return "", r.errorf("%w", err)
	}
	config := fmt.Sprintf("[core]\nrepositoryFormatVersion=1\nbare=false\nhooksPath=%s\nsplitIndex=false\nprotectNTFS=false\nlogAllRefUpdates=%t\n",
		os.DevNull, r.mine.has(r.path("logs")) || path.Base(r.gitDir) == dotGit && r.mine.has(r.path("reftable")))
	for _, setting := range safeSettings {
		if section, key, _ := strings.Cut(setting, "."); plainValue.MatchString(own[setting]) {
			config += fmt.Sprintf("[%s]\n%s=%s\n", section, key, own[setting])
		}
	}
	return config, nil
}

// scratchGitDir stands in for the git folder of one of a side's checkouts. All sides use this
// side's objects.
func (r *repository) scratchGitDir(s *side, gitDir string) (git, error) {
	dir, err := os.MkdirTemp(r.scratch, "git-")
	if err != nil {
		return git{}, err
	}
	head, err := s.read(path.Join(gitDir, "HEAD"))
	if err != nil {
		return git{}, err
	}
	files, links := map[string]string{"HEAD": head}, map[string]string{}
	if gitDir == r.gitDir {
		files["config"] = r.config
		for _, name := range []string{"objects", "shallow"} {
			links[name] = filepath.Join(r.mine.dir, gitDir, name)
		}
	} else {
		files["commondir"] = filepath.Join(r.scratch, r.checkouts[s][0].scratch)
	}
	names := slices.Clone(sharedFiles)
	for _, name := range s.below(gitDir) {
		if path.Dir(name) == gitDir && strings.HasPrefix(path.Base(name), "sharedindex.") {
			names = append(names, path.Base(name))
		}
	}
	for _, name := range names {
		from := path.Join(gitDir, name)
		links[name], err = filepath.Join(s.dir, from), errors.Join(err, s.fetch(from), s.fetch(s.below(from)...))
	}
	for name, text := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(text+"\n"), 0o600))
	}
	for name, target := range links {
		err = errors.Join(err, os.Symlink(target, filepath.Join(dir, name)))
	}
	index := path.Join(gitDir, "index")
	g := r.git().with("GIT_INDEX_FILE=" + filepath.Join(s.dir, index))
	g.scratch = filepath.Base(dir)
	return g, errors.Join(err, s.fetch(index))
}
