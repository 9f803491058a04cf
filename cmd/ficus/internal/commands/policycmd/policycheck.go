package policycmd

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/commands/output"
	"ficus/cmd/ficus/internal/control"
	"ficus/cmd/ficus/internal/text"
)

type policyCheckJSON struct {
	Path        string             `json:"path"`
	PathBase64  string             `json:"path_base64,omitempty"`
	Exists      bool               `json:"exists"`
	Local       bool               `json:"local"`
	Policy      *matchJSON         `json:"policy"`
	LocalBy     *matchJSON         `json:"local_by"`
	Outranked   []*matchJSON       `json:"outranked"`
	Confirmed   []string           `json:"confirmed"`
	Awaited     []string           `json:"awaited"`
	Below       []PolicyJSON       `json:"policies_below"`
	Files       tallyJSON          `json:"files"`
	TooFew      tallyJSON          `json:"too_few_copies"`
	Late        tallyJSON          `json:"late"`
	OnlyHere    tallyJSON          `json:"only_here"`
	LocalFiles  tallyJSON          `json:"local_files"`
	AtRisk      []fileCopiesJSON   `json:"at_risk"`
	Earlier     tallyJSON          `json:"earlier_only_here"`
	Grafts      []graftHoldersJSON `json:"grafts"`
	LastAnswers []lastAnswerJSON   `json:"last_answers"`
}

type matchJSON struct {
	PolicyJSON
	By      string `json:"by"`
	Matched string `json:"matched"`
}

type tallyJSON struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
}

type fileCopiesJSON struct {
	Path       string   `json:"path"`
	PathBase64 string   `json:"path_base64,omitempty"`
	Confirmed  []string `json:"confirmed"`
	Awaited    []string `json:"awaited"`
	TooFew     bool     `json:"too_few_copies"`
	Late       bool     `json:"late"`
	OnlyHere   bool     `json:"only_here"`
}

func matchToJSON(m *control.PolicyMatch) *matchJSON {
	if m == nil {
		return nil
	}
	return &matchJSON{PolicyToJSON(m.GetPolicy()), string(m.GetPattern()), string(m.GetMatched())}
}

func policyCheckToJSON(c *control.PolicyCheck) policyCheckJSON {
	tally, risks := func(t *control.Tally) tallyJSON { return tallyJSON{t.GetFiles(), t.GetBytes()} }, c.GetRisks()
	return policyCheckJSON{
		Path: string(c.GetPath()), PathBase64: output.Base64IfNeeded(c.GetPath()), Exists: c.GetExists(), Local: c.GetIsLocal() || !c.GetExists() && c.GetLocal() != nil,
		Policy: matchToJSON(c.GetPlacing()), LocalBy: matchToJSON(c.GetLocal()), Outranked: output.Map(c.GetOutranked(), matchToJSON),
		Confirmed: output.Strings(c.GetConfirmed()), Awaited: output.Strings(c.GetAwaited()), Below: output.Map(c.GetBelow(), PolicyToJSON),
		Files: tally(risks.GetFiles()), TooFew: tally(risks.GetTooFew()), Late: tally(risks.GetLate()), OnlyHere: tally(risks.GetOnlyHere()), LocalFiles: tally(risks.GetLocal()),
		Earlier: tally(risks.GetEarlier()), Grafts: output.Map(c.GetGrafts(), graftHoldersToJSON), LastAnswers: output.Map(c.GetLastAnswers(), lastAnswerToJSON),
		AtRisk: output.Map(risks.GetNamed(), func(f *control.FileCopies) fileCopiesJSON {
			return fileCopiesJSON{string(f.GetPath()), output.Base64IfNeeded(f.GetPath()), output.Strings(f.GetConfirmed()), output.Strings(f.GetAwaited()), f.GetTooFew(), f.GetLate(), f.GetOnlyHere()}
		}),
	}
}

func runPolicyCheck(c *cli.Context, client *control.Client, at *control.Target) error {
	found, err := client.CheckPolicy(c.Context, at)
	switch {
	case err != nil:
		return err
	case c.Bool("json") && c.NArg() > 0:
		return output.PrintJSON(policyCheckToJSON(found.GetChecks()[0]))
	case c.Bool("json"):
		return output.PrintJSON(output.Map(found.GetChecks(), policyCheckToJSON))
	}
	for _, check := range found.GetChecks() {
		fmt.Println(output.Escape(check.GetPath()))
		if err := checkLines(check).Print("  "); err != nil {
			return err
		}
	}
	return nil
}

func AddPolicy(l *output.Lines, label string, p *control.Policy) {
	l.Add(true, label, policyName(p)+": "+policyTerms(p))
	for _, unmet := range p.GetUnmet() {
		l.Add(true, "not met", output.Escape(unmet))
	}
}

func checkLines(c *control.PolicyCheck) (l output.Lines) {
	local := c.GetIsLocal() || !c.GetExists() && c.GetLocal() != nil
	why := func(m *control.PolicyMatch) string {
		return output.ShellQuote(m.GetPattern()) + " matches " + output.Escape(m.GetMatched())
	}
	l.Add(!c.GetExists(), "", "nothing has this name yet")
	if m := c.GetLocal(); m != nil {
		l.Add(local, "local", "it never leaves this node, by "+policyName(m.GetPolicy()))
		l.Add(!local, "shared", "it was shared before "+policyName(m.GetPolicy())+" made such files local, and stays so")
		l.Add(true, "why", why(m))
	} else {
		l.Add(local, "local", "it has not left this node")
	}
	if m := c.GetPlacing(); m != nil && !local {
		AddPolicy(&l, "policy", m.GetPolicy())
		l.Add(true, "why", why(m)+", and no more specific policy does")
	}
	l.Add(c.GetPlacing() == nil && !local && len(c.GetBelow()) == 0, "policy", "none, so it goes to every full replica at once")
	for _, m := range c.GetOutranked() {
		l.Add(true, "outranked", policyName(m.GetPolicy()))
	}
	for _, p := range c.GetBelow() {
		AddPolicy(&l, "below", p)
	}
	l.Add(len(c.GetConfirmed()) > 0, "copies", output.NodeList(c.GetConfirmed()))
	l.Add(len(c.GetAwaited()) > 0, "awaited", output.NodeList(c.GetAwaited()))
	if c.GetExists() {
		addRisks(&l, c.GetRisks())
	}
	for _, g := range c.GetGrafts() {
		l.Add(true, "graft", describeGraftHolders(g))
	}
	for _, a := range c.GetLastAnswers() {
		l.Add(true, "not asked", describeLastAnswer(a))
	}
	return l
}

func addRisks(l *output.Lines, risks *control.Risks) {
	tally := func(t *control.Tally) string {
		if t.GetFiles() == 0 {
			return "nothing"
		}
		return text.Count(t.GetFiles(), "file") + ", " + output.Size(t.GetBytes())
	}
	l.Add(true, "checked", tally(risks.GetFiles()))
	l.Add(true, "too few copies", tally(risks.GetTooFew()))
	l.Add(true, "late", tally(risks.GetLate()))
	l.Add(true, "only on this node", tally(risks.GetOnlyHere()))
	l.Add(risks.GetLocal().GetFiles() > 0, "local by policy", tally(risks.GetLocal()))
	earlier := risks.GetEarlier()
	l.Add(earlier.GetFiles() > 0, "history", text.Count(earlier.GetFiles(), "earlier version")+", "+output.Size(earlier.GetBytes())+", that no node in reach has too")
	for _, f := range risks.GetNamed() {
		var faults output.Lines
		faults.Add(f.GetOnlyHere(), "", "only here")
		faults.Add(len(f.GetAwaited()) > 0, "", "not yet on "+output.NodeList(f.GetAwaited()))
		faults.Add(f.GetTooFew() && len(f.GetAwaited()) == 0, "", "too few holders")
		faults.Add(f.GetLate(), "", "late")
		l.Add(true, "at risk", output.Escape(f.GetPath())+": "+strings.Join(output.Map(faults, func(line [2]string) string { return line[1] }), "; "))
	}
}
