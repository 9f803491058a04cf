package output

import (
	"fmt"
	"os"

	"github.com/dustin/go-humanize"

	"ficus/cmd/ficus/internal/control"
)

// Progress shows a long operation on stderr, and collects its results.
type Progress struct {
	verb     string
	drawn    bool
	Copied   *control.Copied
	Synced   []*control.Synced
	Checked  []*control.Checked
	Restored [][]byte
	Newer    [][]byte
}

func (p *Progress) handle(step *control.Step) error {
	if done := step.GetProgress(); done != nil && IsTerminal(os.Stderr) {
		p.draw(done)
	}
	if warning := step.GetWarning(); len(warning) > 0 {
		p.clear()
		Warn(string(warning))
	}
	if step.GetCopied() != nil {
		p.Copied = step.GetCopied()
	}
	if path := step.GetRestored(); path != nil {
		p.Restored = append(p.Restored, path)
	}
	if path := step.GetNewer(); path != nil {
		p.Newer = append(p.Newer, path)
	}
	if left := step.GetLeft(); left != nil {
		p.clear()
		fmt.Printf("Left the graft %s too\n", Escape(left))
	}
	if step.GetChecked() != nil {
		p.Checked = append(p.Checked, step.GetChecked())
	}
	if step.GetSynced() != nil {
		p.Synced = append(p.Synced, step.GetSynced())
	}
	return nil
}

func (p *Progress) draw(done *control.Progress) {
	objects, bytes := humanize.Comma(done.GetObjects()), Size(done.GetBytes())
	if done.GetTotalObjects() > done.GetObjects() {
		objects += " of " + humanize.Comma(done.GetTotalObjects())
	}
	if done.GetTotalBytes() > done.GetBytes() {
		bytes += " of at most " + Size(done.GetTotalBytes())
	}
	fmt.Fprintf(os.Stderr, "\r%s: %s items, %s\x1b[K", p.verb, objects, bytes)
	p.drawn = true
}

func (p *Progress) clear() {
	if p.drawn {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
	p.drawn = false
}

// WithProgress runs work that reports steps, under a verb such as "copying".
func WithProgress(verb string, work func(handle func(*control.Step) error) error) (*Progress, error) {
	p := &Progress{verb: verb}
	defer p.clear()
	return p, work(p.handle)
}
