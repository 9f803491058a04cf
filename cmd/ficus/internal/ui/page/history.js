// History: the latest changes, and one path's versions with a way to bring each back.

import { action, byId, el, quiet, show, table } from "./dom.js";
import { call, counted, encode, everywhere, fullPath, moment, name } from "./daemon.js";
import { contents, describe, hasBytes } from "./content.js";

const recent = 100;
const maxVersions = 500;

let path; // whose versions are shown

function versionRow(revision) {
  const { version, ended } = revision;
  const at = ended ? fullPath({ mount: ended.mount, path: revision.path }) : path;
  async function preview() {
    show(byId("preview"), quiet(`${name(at)} as of ${moment(version.mtime)}`), await contents(at, [version]));
  }
  async function restore() {
    await call("restore", { target: { path: at }, version: version.id });
    return `Restored ${name(at)}. What it replaced is in history.`;
  }
  const fate = ended ? `${ended.kind === "remove" ? "removed" : "replaced"} by ${name(ended.node)}` : version.shown ? "shown now" : "in conflict";
  return [[moment(version.mtime), at !== path && quiet(name(revision.path))], name(version.node), [describe(version), quiet(fate)],
    el("div", { class: "row" }, hasBytes(version) && action(`view ${at} ${version.id}`, "View", preview), ended && action(`restore ${at} ${version.id}`, "Restore", restore))];
}

async function showVersions() {
  const asked = path;
  async function undo() {
    const { copied } = await call("restore", { target: { path: asked } });
    return `Restored ${counted(copied?.objects ?? 0, "item")}.`;
  }
  let shown;
  try {
    const { revisions } = await call("history", { path: asked });
    shown = [table(["Saved", "By", "", ""], revisions.slice(0, maxVersions).map(versionRow)),
      revisions.length > maxVersions && quiet(`These are ${maxVersions} of ${counted(revisions.length, "version")}. Give a longer path for the others.`),
      revisions.some((revision) => revision.ended?.kind === "remove" && fullPath(revision.ended) !== asked) && el("p", {}, action(`undo ${asked}`, "Bring back what was last removed here", undo))];
  } catch (error) {
    shown = el("p", { class: "bad" }, error.message);
  }
  if (asked === path) show(byId("versions"), shown);
}

function look(at) {
  path = at;
  byId("path").value = name(at);
  show(byId("preview"));
  return showVersions();
}

function reach(volume) {
  const back = `${name(volume.mount)}: history goes back to ${moment(volume.historySince)}`;
  if (!Number(volume.historyCutAt)) return quiet(`${back}.`);
  return el("p", { class: "bad" }, `${back}, but was cut short for lack of room on ${moment(volume.historyCutAt)}.`);
}

export async function showHistory(status, changed) {
  show(byId("reach"), status.volumes.filter((volume) => volume.mount).map(reach));
  if (!changed) return;
  const { events } = await call("log", { target: everywhere, last: recent });
  const latest = events.reverse().sort((a, b) => Number(b.time) - Number(a.time)).slice(0, recent);
  const row = (event) => [moment(event.time), name(event.node), event.kind,
    action(`look ${fullPath(event)} ${event.time}`, name(event.path) || ".", () => look(fullPath(event)).then(() => byId("path").focus()), "link")];
  show(byId("events"), latest.length ? table(["When", "By", "What", "Path"], latest.map(row)) : quiet("Nothing has changed yet."));
  if (path) await showVersions();
}

byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = byId("path").value;
  look(path && typed === name(path) ? path : encode(typed.replace(/\/+$/, "")));
});
