package nodecmd

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"ficus/api"
	"ficus/api/transport"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/commands/volumecmd"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/daemon"
	"ficus/cmd/ficus/internal/text"
	"ficus/logical"
	"ficus/physical"
)

// lowSpace is the free space below which doctor warns, well before writes begin to fail.
const lowSpace = 1 << 30

// finding is the result of one check. One that is not OK says what to do.
type finding struct {
	Check  string `json:"check"`
	OK     bool   `json:"ok"`
	Detail string `json:"detail"`
	Fix    string `json:"cure,omitempty"`
}

type findings []finding

func (f *findings) ok(check, detail string) { *f = append(*f, finding{check, true, detail, ""}) }

func (f *findings) bad(check, detail, fix string) {
	*f = append(*f, finding{check, false, detail, fix})
}

// note records a check by its error. Text after a semicolon in the error replaces the default fix.
func (f *findings) note(check, fine string, err error, fix string) {
	if err == nil {
		f.ok(check, fine)
		return
	}
	detail, own, _ := strings.Cut(err.Error(), "; ")
	f.bad(check, detail, cmp.Or(own, fix))
}

func Doctor() *cli.Command {
	return cmdline.Command(&cli.Command{
		Name: "doctor", Usage: "check FUSE, mounts, the disk, the port and each peer, and say what to do",
		Description: "It changes nothing, and never starts the daemon. The status is 3 if only peers are out of reach.", Flags: []cli.Flag{cmdline.JSONFlag()},
	}, "ficus doctor", 0, 0, runDoctor)
}

func runDoctor(c *cli.Context) error {
	config, err := cmdline.Config(c)
	if err != nil {
		return err
	}
	var f findings
	f.note("FUSE", "available", logical.Check(false), "install fuse3")
	f.checkMounts()
	f.note("store", config.Home, physical.CheckFormat(config.Home), "see docs/recovery.md")
	f.checkDisk(config.Home)
	f.checkDaemon(c, config)
	if c.Bool("json") {
		err = output.PrintJSON(f)
	} else {
		err = f.print()
	}
	failed := slices.DeleteFunc(f, func(one finding) bool { return one.OK })
	switch {
	case err != nil || len(failed) == 0:
		return err
	case slices.ContainsFunc(failed, func(one finding) bool { return one.Check != "peer" }):
		return fmt.Errorf("%s failed", text.Count(len(failed), "check"))
	}
	return fmt.Errorf("%s %w", text.Count(len(failed), "peer"), api.ErrUnreachable)
}

func (f findings) print() error {
	out := output.NewTable()
	for _, one := range f {
		if one.OK {
			fmt.Fprintf(out, "ok\t%s\t%s\n", one.Check, output.Escape(one.Detail))
		} else {
			fmt.Fprintf(out, "PROBLEM\t%s\t%s\n\t\t-> %s\n", one.Check, output.Escape(one.Detail), output.Escape(one.Fix))
		}
	}
	return out.Flush()
}

func (f *findings) checkMounts() {
	stale, err := logical.StaleMounts()
	for _, dir := range stale {
		f.bad("mounts", dir+" was left by a daemon that died", "`fusermount3 -uz "+output.ShellQuote(dir)+"` removes it; if its volume is in this FICUS_HOME, `ficus sync` mounts it again")
	}
	if len(stale) == 0 {
		f.note("mounts", "none is stale", err, "mount /proc")
	}
}

func (f *findings) checkDisk(home string) {
	var disk unix.Statfs_t
	err := unix.Statfs(home, &disk)
	for errors.Is(err, os.ErrNotExist) && home != "/" {
		home = filepath.Dir(home)
		err = unix.Statfs(home, &disk)
	}
	if err == nil {
		err = unix.Access(home, unix.W_OK)
	}
	switch free := int64(disk.Bavail * uint64(disk.Bsize)); {
	case err != nil:
		f.bad("disk", fmt.Sprintf("cannot write to %s: %v", home, err), "fix its permissions, or set FICUS_HOME to another folder")
	case free < lowSpace:
		f.bad("disk", "only "+output.Size(free)+" is free", "free some space; `ficus gc --keep-history 1d` gives up older history")
	default:
		f.ok("disk", output.Size(free)+" free")
	}
}

func (f *findings) checkDaemon(c *cli.Context, config daemon.Config) {
	client, err := control.Dial(config.Home)
	if errors.Is(err, control.ErrNotRunning) {
		switch {
		case physical.InUse(config.Home):
			f.bad("daemon", "a process has the store, and does not answer", "wait for an export or fsck to end; for a daemon that was killed, see docs/recovery.md")
			return
		case physical.Exists(config.Home):
			f.bad("daemon", "not running, so nothing is mounted and peers are not checked", "`ficus sync` starts it, and `ficus service install` keeps it running")
		default:
			f.ok("daemon", "not set up yet; `ficus init DIR` makes a volume")
		}
		f.note("port", config.Listen+" is free", transport.CheckListen(config.Listen), "set FICUS_LISTEN to another HOST:PORT")
		return
	}
	var status *control.StatusReply
	if err == nil {
		defer func() { _ = client.Close() }() // the reply has been read
		status, err = client.Status(c.Context, &control.Target{Implied: true})
		err = cmp.Or(cmdline.CheckRelease(client), control.Explain(err))
	}
	if f.note("daemon", "running, release "+cmdline.Version(), err, "see daemon.log in "+config.Home); status != nil {
		f.checkNode(status)
	}
}

func (f *findings) checkNode(status *control.StatusReply) {
	switch {
	case !status.GetOnline():
		f.bad("port", "this node is offline", "run `ficus online`")
	case len(status.GetAddresses()) == 0:
		f.bad("port", "this machine has no network address", "connect it to a network")
	default:
		f.ok("port", "listening at "+strings.Join(status.GetAddresses(), ", "))
	}
	for _, v := range status.GetVolumes() {
		mount := cmp.Or(string(v.GetMount()), v.GetId())
		switch {
		case len(v.GetProblem()) > 0:
			f.bad("volume", mount+": "+string(v.GetProblem()), "fix that, then run `ficus mount "+output.ShellQuote(mount)+"`")
		case v.GetRetired():
			f.bad("volume", mount+": this node was retired", "get a token from `ficus invite` on a member, and run `ficus join TOKEN "+output.ShellQuote(mount)+"`")
		case len(v.GetMount()) > 0:
			f.ok("volume", mount)
		}
		for _, p := range v.GetPeers() {
			if status.GetOnline() && !v.GetRetired() {
				f.checkPeer(mount, p)
			}
		}
	}
}

func (f *findings) checkPeer(mount string, p *control.Peer) {
	name, why := string(p.GetName()), string(p.GetLastError())
	switch {
	case p.GetConnected() && why == "":
		f.ok("peer", name+" is connected")
	case p.GetConnected():
		f.bad("peer", name+" is connected, but "+why, "run `ficus doctor` there")
	default:
		f.bad("peer", fmt.Sprintf("%s: %s; %s", name, volumecmd.DescribeContact(p), cmp.Or(why, "it has not answered yet")),
			fmt.Sprintf("see that Ficus runs there and is online, and that one of the two can reach the other's port (it had %s); "+
				"`ficus node set --address` there names a forwarded one. If it is gone for good, run `ficus retire %s %s`",
				cmp.Or(strings.Join(output.Strings(p.GetAddresses()), ", "), "no address"), output.ShellQuote(name), output.ShellQuote(mount)))
	}
}
