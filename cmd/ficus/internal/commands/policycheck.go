package commands

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"ficus/cmd/ficus/internal/control"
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
	Below       []policyJSON       `json:"policies_below"`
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
	policyJSON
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
	return &matchJSON{policyToJSON(m.GetPolicy()), string(m.GetPattern()), string(m.GetMatched())}
}

func policyCheckToJSON(c *control.PolicyCheck) policyCheckJSON {
	tally, risks := func(t *control.Tally) tallyJSON { return tallyJSON{t.GetFiles(), t.GetBytes()} }, c.GetRisks()
	return policyCheckJSON{
		Path: string(c.GetPath()), PathBase64: base64IfNeeded(c.GetPath()), Exists: c.GetExists(), Local: c.GetIsLocal() || !c.GetExists() && c.GetLocal() != nil,
		Policy: matchToJSON(c.GetPlacing()), LocalBy: matchToJSON(c.GetLocal()), Outranked: mapSlice(c.GetOutranked(), matchToJSON),
		Confirmed: toStrings(c.GetConfirmed()), Awaited: toStrings(c.GetAwaited()), Below: mapSlice(c.GetBelow(), policyToJSON),
		Files: tally(risks.GetFiles()), TooFew: tally(risks.GetTooFew()), Late: tally(risks.GetLate()), OnlyHere: tally(risks.GetOnlyHere()), LocalFiles: tally(risks.GetLocal()),
		Earlier: tally(risks.GetEarlier()), Grafts: mapSlice(c.GetGrafts(), graftHoldersToJSON), LastAnswers: mapSlice(c.GetLastAnswers(), lastAnswerToJSON),
		AtRisk: mapSlice(risks.GetNamed(), func(f *control.FileCopies) fileCopiesJSON {
			return fileCopiesJSON{string(f.GetPath()), base64IfNeeded(f.GetPath()), toStrings(f.GetConfirmed()), toStrings(f.GetAwaited()), f.GetTooFew(), f.GetLate(), f.GetOnlyHere()}
		}),
	}
}

func runPolicyCheck(c *cli.Context) error {
	return withTarget(c, 0, func(client *control.Client, at *control.Target) error {
		found, err := client.CheckPolicy(c.Context, at)
		switch {
		case err != nil:
			return err
		case c.Bool("json") && c.NArg() > 0:
			return printJSON(policyCheckToJSON(found.GetChecks()[0]))
		case c.Bool("json"):
			return printJSON(mapSlice(found.GetChecks(), policyCheckToJSON))
		}
		for _, check := range found.GetChecks() {
			fmt.Println(escape(check.GetPath()))
			if err := checkLines(check).print("  "); err != nil {
				return err
			}
		}
		return nil
	})
}

func (l *lines) addPolicy(label string, p *control.Policy) {
	l.add(true, label, policyName(p)+": "+policyTerms(p))
	for _, unmet := range p.GetUnmet() {
		l.add(true, "not met", escape(unmet))
	}
}

func checkLines(c *control.PolicyCheck) (l lines) {
	local := c.GetIsLocal() || !c.GetExists() && c.GetLocal() != nil
	why := func(m *control.PolicyMatch) string {
		return shellQuote(m.GetPattern()) + " matches " + escape(m.GetMatched())
	}
	l.add(!c.GetExists(), "", "nothing has this name yet")
	if m := c.GetLocal(); m != nil {
		l.add(local, "local", "it never leaves this node, by "+policyName(m.GetPolicy()))
		l.add(!local, "shared", "it was shared before "+policyName(m.GetPolicy())+" made such files local, and stays so")
		l.add(true, "why", why(m))
	} else {
		l.add(local, "local", "it has not left this node")
	}
	if m := c.GetPlacing(); m != nil && !local {
		l.addPolicy("policy", m.GetPolicy())
		l.add(true, "why", why(m)+", and no more specific policy does")
	}
	l.add(c.GetPlacing() == nil && !local && len(c.GetBelow()) == 0, "policy", "none, so it goes to every full replica at once")
	for _, m := range c.GetOutranked() {
		l.add(true, "outranked", policyName(m.GetPolicy()))
	}
	for _, p := range c.GetBelow() {
		l.addPolicy("below", p)
	}
	l.add(len(c.GetConfirmed()) > 0, "copies", nodeList(c.GetConfirmed()))
	l.add(len(c.GetAwaited()) > 0, "awaited", nodeList(c.GetAwaited()))
	if c.GetExists() {
		l.addRisks(c.GetRisks())
	}
	for _, g := range c.GetGrafts() {
		l.add(true, "graft", describeGraftHolders(g))
	}
	for _, a := range c.GetLastAnswers() {
		l.add(true, "not asked", describeLastAnswer(a))
	}
	return l
}

func (l *lines) addRisks(risks *control.Risks) {
	tally := func(t *control.Tally) string {
		if t.GetFiles() == 0 {
			return "nothing"
		}
		return counted(t.GetFiles(), "file") + ", " + formatSize(t.GetBytes())
	}
	l.add(true, "checked", tally(risks.GetFiles()))
	l.add(true, "too few copies", tally(risks.GetTooFew()))
	l.add(true, "late", tally(risks.GetLate()))
	l.add(true, "only on this node", tally(risks.GetOnlyHere()))
	l.add(risks.GetLocal().GetFiles() > 0, "local by policy", tally(risks.GetLocal()))
	earlier := risks.GetEarlier()
	l.add(earlier.GetFiles() > 0, "history", counted(earlier.GetFiles(), "earlier version")+", "+formatSize(earlier.GetBytes())+", that no node in reach has too")
	for _, f := range risks.GetNamed() {
		var faults lines
		faults.add(f.GetOnlyHere(), "", "only here")
		faults.add(len(f.GetAwaited()) > 0, "", "not yet on "+nodeList(f.GetAwaited()))
		faults.add(f.GetTooFew() && len(f.GetAwaited()) == 0, "", "too few holders")
		faults.add(f.GetLate(), "", "late")
		l.add(true, "at risk", escape(f.GetPath())+": "+strings.Join(mapSlice(faults, func(line [2]string) string { return line[1] }), "; "))
	}
}
