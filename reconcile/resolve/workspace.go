package resolve

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kballard/go-shellquote"
)

// Workspace is a private folder with versions of one file for a program to work on. Each is
// named for its role and keeps the file's extension, so that editors know its kind. The rest
// of the name, which a peer may have chosen, never reaches the program.
type Workspace struct {
	dir, extension string
	roles          []string
}

// NewWorkspace makes a workspace for the file with the given name.
func NewWorkspace(name string) (*Workspace, error) {
	extension := filepath.Ext(name)
	harmless := func(r rune) bool {
		return r == '.' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
	}
	if len(extension) > 16 || strings.TrimFunc(extension, harmless) != "" {
		extension = ""
	}
	dir, err := os.MkdirTemp("", "ficus-")
	return &Workspace{dir: dir, extension: extension}, err
}

// Path returns the file of a role.
func (b *Workspace) Path(role string) string { return filepath.Join(b.dir, role+b.extension) }

// Put writes the file of a role.
func (b *Workspace) Put(role string, text []byte) error {
	b.roles = append(b.roles, role)
	return os.WriteFile(b.Path(role), text, 0o600)
}

// Get reads the file of a role.
func (b *Workspace) Get(role string) ([]byte, error) {
	if info, err := os.Stat(b.Path(role)); err == nil && info.Size() > 4*MaxSize {
		return nil, refuse("the result is larger than %d MiB", 4*MaxSize>>20)
	}
	return os.ReadFile(b.Path(role))
}

// Argv splits a command line into words as a shell would, and expands nothing but {role}. If
// the line names no role, the files of the roles in usual are appended.
func (b *Workspace) Argv(line string, usual ...string) ([]string, error) {
	words, err := shellquote.Split(line)
	if err != nil || len(words) == 0 {
		return nil, errors.Join(fmt.Errorf("%q is not a command", line), err)
	}
	var pairs []string
	for _, role := range b.roles {
		pairs = append(pairs, "{"+role+"}", b.Path(role))
	}
	argv := slices.Clone(words)
	for i := range argv {
		argv[i] = strings.NewReplacer(pairs...).Replace(argv[i])
	}
	if slices.Equal(argv, words) {
		for _, role := range usual {
			argv = append(argv, b.Path(role))
		}
	}
	return argv, nil
}

// Remove deletes the workspace.
func (b *Workspace) Remove() error { return os.RemoveAll(b.dir) }
