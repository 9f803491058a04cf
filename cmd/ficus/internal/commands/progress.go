package commands

import (
	"fmt"
	"os"

	"github.com/dustin/go-humanize"

	"ficus/cmd/ficus/internal/control"
)

// progress shows a long operation on stderr, and collects its results.
type progress struct {
	verb     string
	drawn    bool
	copied   *control.Copied
	synced   []*control.Synced
	checked  []*control.Checked
	restored [][]byte
	newer    [][]byte
}

func (p *progress) handle(step *control.Step) error {
	if progress := step.GetProgress(); progress != nil && isTerminal(os.Stderr) {
		p.draw(progress)
	}
	if warning := step.GetWarning(); len(warning) > 0 {
		p.clear()
		warn(string(warning))
	}
	if step.GetCopied() != nil {
		p.copied = step.GetCopied()
	}
	if path := step.GetRestored(); path != nil {
		p.restored = append(p.restored, path)
	}
	if path := step.GetNewer(); path != nil {
		p.newer = append(p.newer, path)
	}
	if left := step.GetLeft(); left != nil {
		p.clear()
		fmt.Printf("Left the graft %s too\n", escape(left))
	}
	if step.GetChecked() != nil {
		p.checked = append(p.checked, step.GetChecked())
	}
	if step.GetSynced() != nil {
		p.synced = append(p.synced, step.GetSynced())
	}
	return nil
}

func (p *progress) draw(done *control.Progress) {
	objects, bytes := humanize.Comma(done.GetObjects()), formatSize(done.GetBytes())
	if done.GetTotalObjects() > done.GetObjects() {
		objects += " of " + humanize.Comma(done.GetTotalObjects())
	}
	if done.GetTotalBytes() > done.GetBytes() {
		bytes += " of at most " + formatSize(done.GetTotalBytes())
	}
	fmt.Fprintf(os.Stderr, "\r%s: %s items, %s\x1b[K", p.verb, objects, bytes)
	p.drawn = true
}

func (p *progress) clear() {
	if p.drawn {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
	p.drawn = false
}

// withProgress runs work that reports steps, under a verb such as "copying".
func withProgress(verb string, work func(handle func(*control.Step) error) error) (*progress, error) {
	p := &progress{verb: verb}
	defer p.clear()
	return p, work(p.handle)
}
