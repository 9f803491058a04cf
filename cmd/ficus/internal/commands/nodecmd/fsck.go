package nodecmd

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/urfave/cli/v2"

	"ficus/api"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
	"ficus/cmd/ficus/internal/daemon/handlers/fsck"
	"ficus/cmd/ficus/internal/text"
	"ficus/physical"
)

func Fsck() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "fsck", Usage: "verify all records and content on this node",
		Description: "It works with the daemon running or stopped, and exits 0 only if nothing is left wrong.\n" +
			"--repair starts the daemon if it needs peers, and stops it first if the database must be rebuilt.",
		Flags: []cli.Flag{cmdline.BoolFlag("repair", "heal content from peers, and rebuild a damaged database"), cmdline.JSONFlag()},
	}, "ficus fsck --repair", 0, 0, runFsck)
}

// fsckResult is what fsck has found so far.
type fsckResult struct {
	volumes  []*control.Checked
	database error // why it cannot be read
	rebuilt  *physical.Rebuilt
}

func runFsck(c *cli.Context) error {
	config, err := cmdline.Config(c)
	if err != nil {
		return err
	}
	if err := physical.CheckFormat(config.Home); err != nil {
		return err
	}
	var found fsckResult
	if err := found.run(c, config); err != nil {
		return err
	}
	if c.Bool("json") {
		err = output.PrintJSON(found.toJSON())
	} else {
		found.print()
	}
	left := found.count(func(p *control.Problem) bool { return !p.GetRepaired() })
	switch {
	case err != nil || found.database != nil:
		return errors.Join(err, found.database)
	case left > 0 && c.Bool("repair"):
		return fmt.Errorf("could not repair %s; bring a peer online and try again, or restore from a backup", text.Count(left, "problem"))
	case left > 0:
		return fmt.Errorf("found %s; try `ficus fsck --repair`", text.Count(left, "problem"))
	}
	return nil
}

func (r *fsckResult) run(c *cli.Context, config daemon.Config) error {
	repair, wasStopped := c.Bool("repair"), false
	err := r.check(func(handle func(*control.Step) error) error {
		return cmdline.WithRunningDaemon(c,
			func(client *control.Client) error {
				return control.Each(client.Fsck(c.Context, &control.FsckRequest{Repair: repair}))(handle)
			},
			func(daemon.Config) error {
				wasStopped = true
				return fsck.CheckStopped(c.Context, config.Home, handle)
			})
	})
	if err != nil || !repair {
		return err
	}
	if r.database != nil || r.count((*control.Problem).GetUnsound) > 0 {
		if err := r.rebuild(c, config); err != nil {
			return err
		}
	} else if !wasStopped || r.count(func(*control.Problem) bool { return true }) == 0 {
		return nil
	}
	err = r.check(func(handle func(*control.Step) error) error {
		return cmdline.WithDaemon(c, func(client *control.Client) error {
			return control.Each(client.Fsck(c.Context, &control.FsckRequest{Repair: true}))(handle)
		})
	})
	r.addLosses()
	return err
}

func (r *fsckResult) check(work func(handle func(*control.Step) error) error) error {
	done, err := output.WithProgress("checking", work)
	if r.volumes, r.database = done.Checked, nil; errors.Is(err, api.ErrDamaged) {
		r.database, err = err, nil
	}
	return err
}

func (r *fsckResult) rebuild(c *cli.Context, config daemon.Config) error {
	if err := cmdline.StopDaemon(c); err != nil {
		return err
	}
	_, err := output.WithProgress("rebuilding", func(handle func(*control.Step) error) (err error) {
		r.rebuilt, err = fsck.Rebuild(c.Context, config.Home, handle)
		return err
	})
	if err == nil {
		output.Warn(fmt.Sprintf("rebuilt the database; the damaged store is in %q, which you may remove once all is well", r.rebuilt.Aside))
	}
	return err
}

// addLosses lists what the rebuild lost and no peer has brought back. Nothing
// stores that list, so a later fsck cannot report it.
func (r *fsckResult) addLosses() {
	if r.rebuilt == nil {
		return
	}
	for _, v := range r.volumes {
		i := slices.IndexFunc(r.rebuilt.Volumes, func(s physical.Salvaged) bool { return s.Volume.String() == v.GetVolume() })
		if i < 0 {
			continue
		}
		salvaged := r.rebuilt.Volumes[i]
		for _, path := range salvaged.Lost {
			if _, err := os.Lstat(filepath.Join(string(v.GetMount()), path)); err != nil || len(v.GetMount()) == 0 {
				v.Problems = append(v.Problems, &control.Problem{Path: []byte(path), What: []byte("its record is lost")})
			}
		}
		if !salvaged.Incomplete {
			continue
		}
		what := "records may be lost"
		if v.GetMended() {
			what = "a peer has replaced the lost records, but for any that it had not received"
		}
		if salvaged.Written != "" {
			what += fmt.Sprintf("; the bytes of %s that had none are in %q", text.Count(salvaged.Unnamed, "file"), salvaged.Written)
		} else if salvaged.Unnamed > 0 {
			what += fmt.Sprintf("; the disk has no room for the bytes of %s that had none", text.Count(salvaged.Unnamed, "file"))
		}
		v.Problems = append(v.Problems, &control.Problem{What: []byte(what), Repaired: v.GetMended()})
	}
}

func (r *fsckResult) count(counts func(*control.Problem) bool) (n int) {
	for _, v := range r.volumes {
		for _, p := range v.GetProblems() {
			if counts(p) {
				n++
			}
		}
	}
	return n
}

func (r *fsckResult) print() {
	for _, v := range r.volumes {
		name, verdict := output.Escape(v.GetMount()), "clean"
		if name == "" {
			name = "volume " + v.GetVolume()
		}
		if len(v.GetProblems()) > 0 {
			verdict = text.Count(len(v.GetProblems()), "problem")
		}
		fmt.Printf("%s: %s, %s checked: %s\n", name, text.Count(v.GetObjects(), "record"), output.Size(v.GetBytes()), verdict)
		for _, p := range v.GetProblems() {
			line := output.Escape(p.GetWhat())
			if len(p.GetPath()) > 0 {
				line = output.Escape(p.GetPath()) + ": " + line
			}
			if p.GetRepaired() {
				line += " (repaired)"
			}
			fmt.Println("  " + line)
		}
	}
}

type fsckJSON struct {
	Clean    bool          `json:"clean"`
	Database string        `json:"database_error,omitempty"`
	SetAside string        `json:"set_aside,omitempty"`
	Volumes  []checkedJSON `json:"volumes"`
}

type checkedJSON struct {
	ID       string        `json:"id"`
	Mount    string        `json:"mount"`
	Records  int64         `json:"records"`
	Bytes    int64         `json:"bytes"`
	Problems []problemJSON `json:"problems"`
}

type problemJSON struct {
	Path       string `json:"path"`
	PathBase64 string `json:"path_base64,omitempty"`
	Problem    string `json:"problem"`
	Repaired   bool   `json:"repaired"`
}

func (r *fsckResult) toJSON() fsckJSON {
	out := fsckJSON{Clean: r.database == nil && r.count(func(p *control.Problem) bool { return !p.GetRepaired() }) == 0}
	out.Volumes = output.Map(r.volumes, func(v *control.Checked) checkedJSON {
		return checkedJSON{v.GetVolume(), string(v.GetMount()), v.GetObjects(), v.GetBytes(), output.Map(v.GetProblems(), func(p *control.Problem) problemJSON {
			return problemJSON{string(p.GetPath()), output.Base64IfNeeded(p.GetPath()), string(p.GetWhat()), p.GetRepaired()}
		})}
	})
	if r.database != nil {
		out.Database = r.database.Error()
	}
	if r.rebuilt != nil {
		out.SetAside = r.rebuilt.Aside
	}
	return out
}
