// Showing a version's content.

import { el, quiet } from "./dom.js";
import { call, escapeText, name, size } from "./daemon.js";

// maxLines keeps a file of very short lines from stalling the page.
const maxLines = 5000;

export const hasBytes = (version) => !version.deleted && ["file", "symlink"].includes(version.type);

export function describe(version) {
  if (version.deleted) return "removed";
  return version.type === "file" ? size(version.size) : version.type;
}

function content(side) {
  if (side.problem) return el("p", { class: "bad" }, name(side.problem));
  if (side.binary) return quiet("This is not text.");
  if (!side.lines.length) return quiet("This is empty.");
  return [el("pre", { tabindex: 0 }, side.lines.slice(0, maxLines).map((line) => el(line.differs ? "mark" : "span", {}, escapeText(line.text)))),
    (side.cut || side.lines.length > maxLines) && quiet("Only the start is shown. `ficus cat --version` prints it all.")];
}

// contents gives what to show for each of some versions of the file at a path.
export async function contents(path, versions) {
  const readable = versions.filter(hasBytes);
  const { sides } = await call("compare", { target: { path }, versions: readable.map((version) => version.id) });
  return versions.map((version) => hasBytes(version) && content(sides[readable.indexOf(version)]));
}
