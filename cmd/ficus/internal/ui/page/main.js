// The frame: which page is shown, and polling the daemon.

import { byId } from "./dom.js";
import { call, everywhere, number } from "./daemon.js";
import { showOverview } from "./overview.js";
import { showConflicts } from "./conflicts.js";
import { showHistory } from "./history.js";

const pages = { overview: showOverview, conflicts: showConflicts, history: showHistory };
const current = () => Object.keys(pages).find((page) => `#${page}` === location.hash) ?? "overview";

// seen says, for each page, how far the volumes' logs were when it was last drawn.
const seen = {};
let wake;

async function refresh() {
  const page = current();
  const status = await call("status", everywhere);
  const conflicts = status.volumes.reduce((sum, v) => sum + Number(v.conflicts), 0);
  Object.assign(byId("count"), { textContent: number(conflicts), hidden: conflicts === 0 });
  Object.assign(byId("node"), { textContent: `${status.node} is ${status.online ? "online" : "offline"}`, className: status.online ? "quiet" : "warn" });
  const progress = status.volumes.map((v) => `${v.lastEvent}/${v.conflicts}`).join();
  await pages[page](status, seen[page] !== progress);
  seen[page] = progress;
}

function turnPage() {
  for (const page of Object.keys(pages)) {
    byId(`${page}-page`).hidden = page !== current();
    document.querySelector(`nav a[href="#${page}"]`).setAttribute("aria-current", page === current() ? "page" : "false");
  }
  wake?.();
}

addEventListener("hashchange", turnPage);
addEventListener("visibilitychange", turnPage);
turnPage();

for (;;) {
  const began = performance.now();
  const woken = new Promise((resolve) => (wake = resolve));
  try {
    await refresh();
    byId("trouble").hidden = true;
  } catch (error) {
    Object.assign(byId("trouble"), { textContent: error.message, hidden: false });
  }
  // A hidden page asks nothing, and a large one leaves the daemon most of its time.
  if (!document.hidden) setTimeout(wake, Math.max(1000, 3 * (performance.now() - began)));
  await woken;
}
