package commands

import (
	"fmt"
	"os"

	"github.com/dustin/go-humanize"

	"ficus/cmd/ficus/internal/control"
)

// steps shows long work on stderr, and keeps its results.
type steps struct {
	verb     string
	drawn    bool
	copied   *control.Copied
	synced   []*control.Synced
	checked  []*control.Checked
	restored [][]byte
	newer    [][]byte
}

func (s *steps) take(step *control.Step) error {
	if progress := step.GetProgress(); progress != nil && isTerminal(os.Stderr) {
		s.draw(progress)
	}
	if warning := step.GetWarning(); len(warning) > 0 {
		s.clear()
		warn(string(warning))
	}
	if step.GetCopied() != nil {
		s.copied = step.GetCopied()
	}
	if path := step.GetRestored(); path != nil {
		s.restored = append(s.restored, path)
	}
	if path := step.GetNewer(); path != nil {
		s.newer = append(s.newer, path)
	}
	if left := step.GetLeft(); left != nil {
		s.clear()
		fmt.Printf("Left the graft %s too\n", tame(left))
	}
	if step.GetChecked() != nil {
		s.checked = append(s.checked, step.GetChecked())
	}
	if step.GetSynced() != nil {
		s.synced = append(s.synced, step.GetSynced())
	}
	return nil
}

func (s *steps) draw(p *control.Progress) {
	objects, bytes := humanize.Comma(p.GetObjects()), size(p.GetBytes())
	if p.GetTotalObjects() > p.GetObjects() {
		objects += " of " + humanize.Comma(p.GetTotalObjects())
	}
	if p.GetTotalBytes() > p.GetBytes() {
		bytes += " of at most " + size(p.GetTotalBytes())
	}
	fmt.Fprintf(os.Stderr, "\r%s: %s items, %s\x1b[K", s.verb, objects, bytes)
	s.drawn = true
}

func (s *steps) clear() {
	if s.drawn {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
	s.drawn = false
}

// watch runs work that reports steps, under a verb such as "copying".
func watch(verb string, work func(take func(*control.Step) error) error) (*steps, error) {
	s := &steps{verb: verb}
	defer s.clear()
	return s, work(s.take)
}
