//go:build !race

package pagetest

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"ficus/cmd/ficus/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// browser is a headless Chromium on a node's page. FICUS_SCREENSHOTS names a folder for pictures.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func openPage(n *rig.Node) browser {
	t := n.T.(*testing.T)
	path, err := exec.LookPath("chromium")
	rig.Need(t, "chromium", err)
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.WindowSize(1280, 800), chromedp.WSURLReadTimeout(rig.Timeout),
		chromedp.DisableGPU, chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, stopTimer := context.WithTimeout(context.Background(), 3*rig.Timeout)
	ctx, stopBrowser := chromedp.NewExecAllocator(ctx, options...)
	ctx, stopTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { stopTab(); stopBrowser(); stopTimer() })
	b := browser{t, ctx}
	b.do(chromedp.Navigate(n.Launch(rig.Binary, "ui").Line()))
	return b
}

func (b browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	rig.Check(b.t, chromedp.Do(b.ctx, actions...))
}

func (b browser) value(expression string) string {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	rig.Check(b.t, err)
	return text
}

// await waits until a part of the page shows a text.
func (b browser) await(selector, text string) {
	b.t.Helper()
	rig.Eventually(b.t, fmt.Sprintf("%s shows %q", selector, text), func() bool {
		return strings.Contains(b.value(fmt.Sprintf("document.querySelector(%q)?.innerText", selector)), text)
	})
}

// press goes to a control with the Tab key alone, and presses Enter there.
func (b browser) press(label string) {
	b.t.Helper()
	for tabs := 0; !strings.HasPrefix(b.value("document.activeElement.matches('a, button') ? document.activeElement.innerText : ''"), label); tabs++ {
		if tabs > 200 {
			b.t.Fatalf("the keyboard does not reach %q", label)
		}
		b.do(chromedp.KeyEvent(kb.Tab))
	}
	b.do(chromedp.KeyEvent(kb.Enter))
}

// checkThemes checks that the page follows the system's light or dark.
func (b browser) checkThemes(name string) {
	b.t.Helper()
	var backgrounds []string
	for _, scheme := range []string{"dark", "light"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
		rig.Check(b.t, err)
		backgrounds = append(backgrounds, b.value("getComputedStyle(document.body).backgroundColor"))
		if dir := os.Getenv("FICUS_SCREENSHOTS"); dir != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
			rig.Check(b.t, err)
			rig.Check(b.t, os.WriteFile(filepath.Join(dir, name+"-"+scheme+".png"), picture, 0o644))
		}
	}
	if backgrounds[0] == backgrounds[1] {
		b.t.Errorf("the background is always %s", backgrounds[0])
	}
}

func TestThePageByKeyboard(t *testing.T) {
	t.Parallel()
	all := rig.Volume(t, "laptop", "desk", "nas")
	a, b := all[0], all[1]
	const hostile, script = `<img src=x onerror=document.title='run'>`, "<script>document.title='run'</script>\n"
	a.Write("plan.txt", "Monday: pack\n\nTuesday: travel\n\nWednesday: rest\n")
	a.Write("old.txt", "keep me\n")
	a.Sync()
	all[2].Stop()
	page := openPage(a)
	page.await("#overview-page", "has everything")
	a.Apart(func() {
		a.Sh("sed -i 's/pack/pack the tent/' plan.txt; rm old.txt")
		b.Sh("sed -i 's/rest/swim/' plan.txt")
		a.Write(hostile, "mine\n")
		b.Write(hostile, script)
		page.await("#node", "offline")
		page.press("Which files?")
		page.await("#overview-page", "/plan.txt")
	})
	page.await("#count", "2")
	page.await("#overview-page", "Waiting for nas")
	a.Must("node", "set", "--rate", "1MiB")
	b.Sh("head -c 40M /dev/urandom > film")
	page.await("#overview-page td:has(progress[value])", "receiving")
	page.checkThemes("overview")
	a.Must("node", "set", "--rate", "0")

	page.press("Conflicts")
	page.await("#conflict", script[:len(script)-1])
	page.await("#conflict h2", hostile)
	rig.Equal(t, "what the names and contents did", page.value("document.title + document.querySelectorAll('main img, main script').length"), "Ficus0")
	page.press("Keep both")
	page.await("#conflict", "swim")
	rig.Equal(t, "the lines that differ", page.value("document.querySelectorAll('mark').length"), "4")
	page.checkThemes("conflicts")
	page.press("Merge")
	page.await("#no-conflicts", "No conflicts")
	b.Await("plan.txt", "Monday: pack the tent\n\nTuesday: travel\n\nWednesday: swim\n")
	a.Expect(hostile+".conflict-desk", script)

	page.press("History")
	page.await("#events", "old.txt")
	page.press("old.txt")
	page.await("#versions", "removed by laptop")
	page.press("View")
	page.await("#preview", "keep me")
	page.checkThemes("history")
	page.press("Restore")
	b.Await("old.txt", "keep me\n")

	a.Stop()
	page.await("#trouble", "not running")
}

// FICUS_SOAK=1 makes 10,000.
func TestThePageWithManyConflicts(t *testing.T) {
	t.Parallel()
	count := 250
	if os.Getenv("FICUS_SOAK") != "" {
		count = 10_000
	}
	a, b := rig.Pair(t)
	a.Apart(func() {
		for _, n := range []*rig.Node{a, b} {
			n.Sh(fmt.Sprintf("mkdir ../many; for i in $(seq 10001 %d); do echo %s > ../many/$i; done; ficus import ../many .", 10_000+count, n.Name))
		}
	})
	page := openPage(a)
	page.press("Conflicts")
	page.await("#range", "1–100 of")
	rig.Equal(t, "rows on the page", page.value("document.querySelectorAll('#conflict-list li').length"), "100")
	page.do(chromedp.Focus("#conflict-list"), chromedp.KeyEvent(kb.End), chromedp.KeyEvent(kb.ArrowUp))
	page.await("#conflict h2", fmt.Sprint(10_000+count-1))
	page.checkThemes("many")
	page.press("Keep this")
	page.await("#conflict h2", fmt.Sprint(10_000+count))
	page.do(chromedp.SendKeys("#filter", "10007"))
	page.await("#range", "1–1 of 1")
	rig.Equal(t, "conflicts", a.Status().Conflicts, count-1)
}

func TestThePageAnswersOnlyItself(t *testing.T) {
	t.Parallel()
	a := rig.Volume(t, "a")[0]
	url := a.Launch(rig.Binary, "ui").Line()
	origin := url[:strings.Index(url[len("http://"):], "/")+len("http://")]
	for _, c := range []struct {
		method, url, host, origin string
		want                      int
	}{
		{"GET", url, "", "", 200}, {"POST", url + "call/status", "", origin, 200},
		{"GET", origin + "/", "", "", 403}, {"GET", origin + "/main.js", "", "", 403}, {"POST", origin + "/wrong/call/status", "", origin, 403},
		{"GET", url, "rebound.invalid", "", 403}, {"POST", url + "call/status", "rebound.invalid", "http://rebound.invalid", 403},
		{"POST", url + "call/status", "", "http://other.invalid", 403}, {"POST", url + "call/status", "", "", 403}, {"GET", url + "call/sync", "", "", 404},
	} {
		request, err := http.NewRequestWithContext(t.Context(), c.method, c.url, strings.NewReader(`{"implied": true}`))
		rig.Check(t, err)
		if request.Host = c.host; c.origin != "" {
			request.Header.Set("Origin", c.origin)
		}
		status, _ := rig.Fetch(t, request)
		rig.Equal(t, fmt.Sprintf("%+v", c), status, c.want)
	}
}

func TestThePageWithUnits(t *testing.T) {
	t.Parallel()
	rig.NeedTools(t, "git")
	a, b := rig.Pair(t)
	const hostile = `<img src=x onerror=document.title='run'>`
	const inEach = "for repo in both mine theirs; do (mkdir -p $repo; cd $repo; %s; git add .; git commit -qm work); done"
	a.Sh(fmt.Sprintf(inEach, "git init -q --template=; echo base > plan"))
	a.Apart(func() {
		a.Sh(fmt.Sprintf(inEach, "echo pack > plan"))
		b.Write("both/"+hostile, "new\n")
		b.Sh(fmt.Sprintf(inEach, "echo swim > plan"))
	})
	b.Sync()
	page := openPage(a)
	page.press("Conflicts")
	page.await("#conflict", "ficus resolve --merge")
	page.await("#conflict table", hostile)
	page.press("plan")
	page.await("#unit-file", "swim")
	page.await("#unit-file", "pack")
	page.checkThemes("unit")
	page.press(hostile)
	page.await("#unit-file", "no such file")
	rig.Equal(t, "what the names did", page.value("document.title + document.querySelectorAll('main img').length"), "Ficus0")

	page.press("Keep both")
	for _, shown := range []bool{true, false} {
		page.await("#conflict h2", map[bool]string{true: "/mine", false: "/theirs"}[shown])
		page.value(fmt.Sprintf("[...document.querySelectorAll('.side')].find((side) => side.innerText.includes('(shown here)') === %t).querySelector('button').click()", shown))
	}
	page.await("#no-conflicts", "No conflicts")
	for path, text := range map[string]string{"both": "pack\n", "both.conflict-b": "swim\n", "mine": "pack\n", "theirs": "swim\n"} {
		b.Await(path+"/plan", text)
	}
}
