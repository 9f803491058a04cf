// A unit's conflict: the files in which each side differs from what is shown here.

import { action, byId, el, quiet, show, table } from "./dom.js";
import { call, counted, fullPath, name } from "./daemon.js";
import { contents, hasBytes } from "./content.js";

const maxRows = 200;

const inGit = (entry) => atob(entry.path).split("/").includes(".git");

// compare shows one file as it is here and on another side.
async function compare(path, side, entry) {
  const versions = [{ id: "", type: entry.type, deleted: entry.change === "ADDED" }, { id: side.id, type: entry.type, deleted: entry.change === "REMOVED" }];
  const part = byId("unit-file"); // it is replaced if another conflict is chosen meanwhile
  const shown = await contents(path, versions);
  show(part, el("h2", {}, name(path)), el("div", { class: "sides" }, ["Shown here", name(side.node)].map((title, i) =>
    el("div", {}, el("strong", {}, title), shown[i] || quiet("It has no such file.")))));
  part.scrollIntoView({ block: "nearest" });
}

async function changes(conflict, side) {
  const { root, entries } = await call("side", { target: { path: conflict.key }, side: side.id });
  const folder = atob(conflict.key).replace(/\/?$/, "/");
  // Git's own files come last, as they are many and say the least.
  const rows = entries.sort((a, b) => inGit(a) - inGit(b)).slice(0, maxRows).map((entry) => {
    const path = fullPath({ mount: root, path: entry.path });
    const label = name(atob(path).startsWith(folder) ? btoa(atob(path).slice(folder.length)) : path);
    return [entry.change.toLowerCase(), hasBytes(entry) ? action(`${side.id} ${path}`, label, () => compare(path, side, entry), "link") : label];
  });
  return el("div", { class: "changes" }, table(["Against here", "Path"], rows),
    entries.length > maxRows && quiet(`And ${counted(entries.length - maxRows, "other")}. \`ficus diff\` lists them all.`));
}

// differences gives what to show for each side of a unit.
export const differences = (conflict) => Promise.all(conflict.versions.map((side) =>
  !side.shown && !side.deleted && changes(conflict, side).catch((error) => el("p", { class: "bad" }, error.message))));
