// Package policycmd has the commands that choose how a path is replicated: policies, pins
// and strict folders.
package policycmd

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"ficus/api/pb"
	"ficus/cmd/ficus/internal/commands/cmdline"
	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
	"ficus/volume/policy"
)

func Policy() *cli.Command {
	return cmdline.Group("policy", "say how many copies to keep, where, and what stays on this node",
		cmdline.Command(&cli.Command{
			Name: "set", ArgsUsage: "DIR [PATTERN]", Usage: "set the policy for the files below DIR that match PATTERN",
			Description: "Patterns are as in .gitignore. It replaces any policy for the same folder and pattern, but one for units and one for copies stand side by side.",
			Flags: []cli.Flag{
				&cli.StringSliceFlag{Name: "copies", Usage: "keep `CLASS=N` copies on nodes of that class"},
				&cli.StringSliceFlag{Name: "on", Usage: "keep a copy on `NODE`"},
				&cli.StringFlag{Name: "within", Usage: "let copies be `DURATION` behind, so that repeated saves travel once", DefaultText: "0s"},
				&cli.StringFlag{Name: "lost-after", Usage: "replace a holder that has been silent for `DURATION`", DefaultText: "7d"},
				cmdline.BoolFlag("local", "keep matching files on the node where they are made"),
				cmdline.BoolFlag("unit", "keep each matching folder whole: concurrent changes in it are one conflict"),
				cmdline.BoolFlag("no-unit", "merge git repositories and databases in matching folders file by file"),
				&cli.StringFlag{Name: "from", Usage: "take the patterns from the .gitignore `FILE`; implies --local unless another flag is given"},
				cmdline.JSONFlag(),
			},
		}, "ficus policy set ~/Ficus '*.pdf' --copies server=2 --within 10m", 1, 2, runPolicySet),
		cmdline.Command(&cli.Command{
			Name: "list", ArgsUsage: "[DIR]", Usage: "list the policies, and their holders", Flags: []cli.Flag{cmdline.JSONFlag()},
		}, "ficus policy list", 0, 1, cmdline.OnTarget(runPolicyList)),
		cmdline.Command(&cli.Command{
			Name: "remove", ArgsUsage: "DIR [PATTERN]", Usage: "end a policy",
			Description: "Files that were local only because of it are shared, on every node.",
			Flags:       []cli.Flag{&cli.StringFlag{Name: "from", Usage: "end the policy that was read from `FILE`"}},
		}, "ficus policy remove ~/Ficus '*.pdf'", 1, 2, runPolicyRemove),
		cmdline.Command(&cli.Command{
			Name: "check", ArgsUsage: "[PATH]", Usage: "say which policy applies and why, what has too few copies, and what is late",
			Flags: []cli.Flag{cmdline.JSONFlag()},
		}, "ficus policy check ~/Ficus", 0, 1, cmdline.OnTarget(runPolicyCheck)))
}

func parsePolicyName(c *cli.Context) (p policy.Policy, err error) {
	if c.IsSet("from") == (c.NArg() == 2) {
		return p, cmdline.Usagef("give a pattern or --from FILE, and not both; quote the pattern, or the shell expands it")
	}
	if p.Name = c.Args().Get(1); c.IsSet("from") {
		p.Name, p.List = filepath.Base(c.String("from")), []string{"*"}
	}
	return p, nil
}

func readPolicy(c *cli.Context) (policy.Policy, error) {
	p, err := parsePolicyName(c)
	if err != nil {
		return p, err
	}
	for _, text := range c.StringSlice("copies") {
		class, number, _ := strings.Cut(text, "=")
		count, err := strconv.ParseInt(number, 10, 32)
		if err != nil {
			return p, cmdline.Usagef("--copies takes a class and a number, such as server=2, not %q", text)
		}
		p.Copies = append(p.Copies, policy.Copies{Class: class, Count: int(count)})
	}
	within, withinErr := cmdline.DurationFlag(c, "within")
	lostAfter, lostErr := cmdline.DurationFlag(c, "lost-after")
	if err := cmp.Or(withinErr, lostErr); err != nil {
		return p, err
	} else if lostAfter != nil && *lostAfter == 0 {
		return p, cmdline.Usagef("--lost-after cannot be zero")
	}
	p.On = slices.Compact(slices.Sorted(slices.Values(c.StringSlice("on"))))
	p.Within, p.LostAfter = time.Duration(*cmp.Or(within, new(int64))), time.Duration(*cmp.Or(lostAfter, new(int64)))
	p.Unit, p.NoUnit = c.Bool("unit"), c.Bool("no-unit")
	places := len(p.Copies)+len(p.On) > 0 || within != nil || p.IsAboutUnits()
	if p.Local = c.Bool("local") || c.IsSet("from") && !places; !p.Local && !places {
		return p, cmdline.Usagef("say what the policy asks for: --copies, --on, --within, --local, --unit or --no-unit")
	}
	if err := p.Check(); err != nil {
		return p, cmdline.UsageError{Err: err}
	}
	if c.IsSet("from") {
		p.List, err = readPatterns(c.String("from"))
	}
	return p, err
}

func readPatterns(path string) ([]string, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	patterns, err := policy.ReadPatterns(file)
	if err = errors.Join(err, file.Close()); err != nil {
		return nil, fmt.Errorf("%q: %w", path, err)
	}
	return patterns, nil
}

func runPolicySet(c *cli.Context) error {
	// The file may be in a mount, so read it again once the daemon runs. A usage error starts no daemon.
	if _, err := readPolicy(c); errors.As(err, &cmdline.UsageError{}) {
		return err
	}
	return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
		p, err := readPolicy(c)
		if err != nil {
			return err
		}
		set, err := client.SetPolicy(c.Context, &control.SetPolicyRequest{Target: at, Rule: p.Encode()})
		if err != nil {
			return err
		}
		for _, unmet := range set.GetUnmet() {
			output.Warn("warning: the policy is set, but cannot be met yet: " + string(unmet) + "; `ficus node set` gives a node its class and quota")
		}
		if c.Bool("json") {
			return output.PrintJSON(PolicyToJSON(set))
		}
		_, err = fmt.Printf("%s: %s\n", policyName(set), policyTerms(set))
		return err
	})
}

func runPolicyRemove(c *cli.Context) error {
	p, err := parsePolicyName(c)
	if err != nil {
		return err
	}
	return cmdline.WithTarget(c, 0, func(client *control.Client, at *control.Target) error {
		_, err := client.SetPolicy(c.Context, &control.SetPolicyRequest{Target: at, Rule: p.Encode(), Remove: true})
		return err
	})
}

type PolicyJSON struct {
	Dir           string         `json:"dir"`
	DirRemoved    bool           `json:"dir_removed"`
	Pattern       string         `json:"pattern,omitempty"`
	From          string         `json:"from,omitempty"`
	Patterns      []string       `json:"patterns"`
	Copies        map[string]int `json:"copies"`
	On            []string       `json:"on"`
	WithinSeconds float64        `json:"within_seconds"`
	LostSeconds   float64        `json:"lost_after_seconds"`
	Local         bool           `json:"local"`
	Unit          bool           `json:"unit"`
	NoUnit        bool           `json:"no_unit"`
	Holders       []string       `json:"holders"`
	Lost          []string       `json:"lost"`
	Unmet         []string       `json:"unmet"`
}

func PolicyToJSON(m *control.Policy) PolicyJSON {
	p := policy.Decode(m.GetRule())
	out := PolicyJSON{
		Dir: string(m.GetDir()), DirRemoved: m.GetRemoved(), Pattern: p.Name, Patterns: []string{p.Name}, Copies: map[string]int{}, On: append([]string{}, p.On...),
		WithinSeconds: p.Within.Seconds(), LostSeconds: cmp.Or(p.LostAfter, policy.DefaultLostAfter).Seconds(), Local: p.Local, Unit: p.Unit, NoUnit: p.NoUnit,
		Holders: output.Strings(m.GetHolders()), Lost: output.Strings(m.GetLost()), Unmet: output.Strings(m.GetUnmet()),
	}
	if len(p.List) > 0 {
		out.Pattern, out.From, out.Patterns = "", p.Name, p.List
	}
	for _, c := range p.Copies {
		out.Copies[c.Class] = c.Count
	}
	return out
}

// policyName formats a policy as `policy remove` takes it.
func policyName(m *control.Policy) string {
	name := output.ShellQuote(m.GetRule().GetName())
	if len(m.GetRule().GetPatterns()) > 0 {
		name = "--from " + name
	}
	return output.ShellQuote(m.GetDir()) + " " + name
}

func policyTerms(m *control.Policy) string {
	var terms []string
	add := func(when bool, term string) {
		if when {
			terms = append(terms, term)
		}
	}
	rule := m.GetRule()
	add(len(rule.GetPatterns()) > 0, text.Count(len(rule.GetPatterns()), "pattern"))
	add(rule.GetLocal(), "local")
	add(rule.GetUnit(), "a unit")
	add(rule.GetNoUnit(), "no units")
	add(len(rule.GetCopies()) > 0, strings.Join(output.Map(rule.GetCopies(), func(c *pb.Copies) string { return fmt.Sprint(output.Escape(c.GetClass()), "=", c.GetCount()) }), " "))
	add(len(rule.GetOn()) > 0, "on "+strings.Join(output.Map(rule.GetOn(), output.Escape), ", "))
	add(rule.GetWithin() > 0, "within "+formatDuration(time.Duration(rule.GetWithin())))
	add(rule.GetWithin() == 0 && !rule.GetLocal() && !rule.GetUnit() && !rule.GetNoUnit(), "at once")
	add(rule.GetLostAfter() > 0, "lost after "+formatDuration(time.Duration(rule.GetLostAfter())))
	add(len(m.GetHolders()) > 0, "held by "+output.NodeList(m.GetHolders()))
	add(len(m.GetLost()) > 0, "lost: "+output.NodeList(m.GetLost()))
	add(m.GetRemoved(), "its folder was removed")
	return strings.Join(terms, "; ")
}

// formatDuration writes a duration as the flags take it.
func formatDuration(d time.Duration) string {
	for _, unit := range []struct {
		length time.Duration
		name   string
	}{{24 * time.Hour, "d"}, {time.Hour, "h"}, {time.Minute, "m"}} {
		if d%unit.length == 0 {
			return fmt.Sprint(int64(d/unit.length), unit.name)
		}
	}
	return d.String()
}

func printPolicy(indent string, m *control.Policy) {
	fmt.Printf("%s%s: %s\n", indent, policyName(m), policyTerms(m))
	for _, unmet := range m.GetUnmet() {
		fmt.Printf("%s  not met: %s\n", indent, output.Escape(unmet))
	}
}

func runPolicyList(c *cli.Context, client *control.Client, at *control.Target) error {
	list, err := client.Policies(c.Context, at)
	switch {
	case err != nil:
		return err
	case c.Bool("json"):
		return output.PrintJSON(output.Map(list.GetPolicies(), PolicyToJSON))
	}
	for _, m := range list.GetPolicies() {
		printPolicy("", m)
	}
	return nil
}
