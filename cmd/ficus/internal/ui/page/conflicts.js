// Conflicts: a list of them, a page at a time, and the chosen one side by side.

import { action, byId, el, notice, quiet, show } from "./dom.js";
import { call, everywhere, fullPath, moment, name, number } from "./daemon.js";
import { contents, describe, hasBytes } from "./content.js";
import { differences } from "./unit.js";

const pageSize = 100;

// These are the numbers of api.Action.
const [take, keepBoth, remove] = [0, 1, 2];

const explanations = {
  "update/update": "It was changed on more than one machine.",
  "remove/update": "It was changed on one machine and removed on another.",
  name: "A folder has taken this file's name.",
  unit: "This folder's files make sense only together, and it was changed on more than one machine. Each side is kept or dropped as a whole.",
};

const gitAdvice = "If it is a git repository, `ficus resolve --merge` on the folder keeps the work of all sides.";

let all = [];
let listed = [];
let chosen = 0;
let drawn; // names the conflict and the versions that are shown

async function resolve(conflict, how) {
  await call("resolve", { target: { path: conflict.key }, seen: conflict.versions.map((version) => version.id), ...how });
  all = all.filter((other) => other.key !== conflict.key);
  list();
  byId("conflict-list").focus();
  return `Resolved ${conflict.label}. What was not kept stays in history.`;
}

async function drawChosen() {
  const conflict = listed[chosen];
  const key = conflict && conflict.key + conflict.versions.map((version) => version.id + version.shown);
  if (key === drawn) return;
  drawn = key;
  if (!conflict) return show(byId("conflict"), quiet("No conflict matches."));
  const button = (label, how, kind) => action(`${key} ${JSON.stringify(how)}`, label, () => resolve(conflict, how), kind);
  const unit = conflict.kind === "unit";
  // The side of a unit that is shown here gets a new id with each change, so it is taken without one.
  const taking = (version) => ({ action: take, version: unit && version.shown ? "" : version.id });
  const sides = conflict.versions.map((version) => el("div", { class: "side" }, el("div", { class: "row" },
    el("div", {}, el("strong", {}, name(version.node)), version.shown && " (shown here)", quiet(`${moment(version.mtime)} · ${describe(version)}`)),
    button(version.deleted ? "Keep it removed" : "Keep this", taking(version), "main"))));
  const several = conflict.versions.filter(hasBytes).length > 1;
  const both = several || conflict.kind === "name" || (unit && conflict.versions.filter((version) => !version.deleted).length > 1);
  show(byId("conflict"), el("h2", {}, name(conflict.key)), quiet(explanations[conflict.kind]), unit && quiet(gitAdvice), el("div", { class: "sides" }, sides),
    el("div", { class: "row" }, several && button("Merge", { merge: true }), both && button("Keep both", { action: keepBoth }), !unit && button("Delete", { action: remove })),
    el("div", { id: "unit-file" }));
  try {
    const shown = await (unit ? differences(conflict) : contents(conflict.key, conflict.versions));
    if (key !== drawn) return;
    byId("conflict").querySelectorAll(".side").forEach((side, i) => side.append(el("div", {}, shown[i])));
    for (const pre of byId("conflict").querySelectorAll("pre")) pre.scrollTop = (pre.querySelector("mark")?.offsetTop ?? 0) - pre.offsetTop - 60;
  } catch (error) {
    notice(error.message, "bad");
  }
}

function choose(index) {
  chosen = Math.max(0, Math.min(index, listed.length - 1));
  const first = chosen - (chosen % pageSize);
  const page = listed.slice(first, first + pageSize);
  show(byId("conflict-list"), page.map((conflict, i) =>
    el("li", { id: `conflict-${first + i}`, role: "option", "aria-selected": String(first + i === chosen), click: () => choose(first + i) }, conflict.label)));
  byId("conflict-list").setAttribute("aria-activedescendant", `conflict-${chosen}`);
  byId(`conflict-${chosen}`)?.scrollIntoView({ block: "nearest" });
  byId("range").textContent = `${number(first + Math.min(1, page.length))}–${number(first + page.length)} of ${number(listed.length)}`;
  byId("earlier").disabled = first === 0;
  byId("later").disabled = first + pageSize >= listed.length;
  drawChosen();
}

// list stays on the chosen conflict or, if that has gone, at its place.
function list() {
  const was = listed[chosen]?.key;
  const wanted = byId("filter").value.toLowerCase();
  listed = all.filter((conflict) => conflict.label.toLowerCase().includes(wanted));
  byId("no-conflicts").hidden = all.length > 0;
  byId("conflicts-panes").hidden = all.length === 0;
  const now = listed.findIndex((conflict) => conflict.key === was);
  choose(now < 0 ? chosen : now);
}

export async function showConflicts(_status, changed) {
  if (!changed) return;
  all = (await call("conflicts", everywhere)).conflicts.map((conflict) => ({ ...conflict, key: fullPath(conflict), label: name(conflict.path) || "." }));
  list();
}

byId("no-conflicts").hidden = byId("conflicts-panes").hidden = true;
byId("filter").addEventListener("input", () => {
  [listed, chosen] = [[], 0];
  list();
});
byId("earlier").addEventListener("click", () => choose(chosen - pageSize));
byId("later").addEventListener("click", () => choose(chosen + pageSize));
byId("conflict-list").addEventListener("keydown", (event) => {
  const step = { ArrowUp: -1, ArrowDown: 1, PageUp: -pageSize, PageDown: pageSize, Home: -Infinity, End: Infinity }[event.key];
  if (!step) return;
  event.preventDefault();
  choose(chosen + step);
});
