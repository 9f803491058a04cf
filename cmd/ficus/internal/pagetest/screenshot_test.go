//go:build !race

package pagetest

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"ficus/cmd/ficus/internal/rig"
)

var screenshot = flag.String("screenshot", "", "write the README's picture of the page to this file")

// hideScratchPath stops the page's updates, and shows a typical folder in place of the test's own.
const hideScratchPath = `(() => {
	window.fetch = () => new Promise(() => {});
	const rename = () => {
		for (const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT); texts.nextNode(); ) {
			texts.currentNode.data = texts.currentNode.data.replaceAll(%q, "~/Ficus");
		}
	};
	new MutationObserver(rename).observe(document.body, { childList: true, subtree: true });
	rename();
})()`

// TestScreenshot is run by `make screenshot`.
func TestScreenshot(t *testing.T) {
	if *screenshot == "" {
		t.Skip("needs -screenshot FILE")
	}
	all := rig.Volume(t, "laptop", "desk", "nas", "office")
	laptop, desk := all[0], all[1]
	laptop.Write("trip/plan.txt", "Monday: pack\nTuesday: travel\n")
	laptop.Sh("head -c 24M /dev/urandom > trip/photos.zip")
	laptop.Apart(func() {
		laptop.Sh("sed -i 's/travel/take the train/' trip/plan.txt")
		desk.Sh("sed -i 's/travel/drive/' trip/plan.txt")
	})
	page := openPage(laptop)
	page.await("#count", "1")
	rig.Eventually(t, "every peer is in sync", func() bool {
		return strings.Count(page.value("document.body.innerText"), "has everything") == len(all)-1
	})
	page.value(fmt.Sprintf(hideScratchPath, laptop.Dir))
	page.do(chromedp.EmulateViewport(1100, 600, chromedp.EmulateScale(1.5)))
	picture, err := chromedp.Run(page.ctx, chromedp.CaptureScreenshot())
	rig.Check(t, err)
	if text := page.value("document.body.innerText"); strings.Contains(text, laptop.Root) {
		t.Fatalf("the page shows a scratch path:\n%s", text)
	}
	rig.Check(t, os.WriteFile(*screenshot, picture, 0o644))
}
