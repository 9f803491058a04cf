// Building the page. Whatever is given as a child becomes text, never markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false) node.setAttribute(name, value);
  }
  for (const child of children.flat(Infinity)) if (child) node.append(child);
  return node;
}

export const el = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const byId = (id) => document.getElementById(id);
export const quiet = (...children) => el("p", { class: "quiet" }, children);

export const table = (heads, rows) =>
  el("table", {}, el("tr", {}, heads.map((head) => el("th", { scope: "col" }, head))), rows.map((cells) => el("tr", {}, cells.map((cell) => el("td", {}, cell)))));

// show replaces a part of the page if that has changed, and keeps the keyboard's place in it.
export function show(part, ...children) {
  const next = fill(part.cloneNode(), {}, children);
  if (next.isEqualNode(part)) return;
  const key = part.contains(document.activeElement) && document.activeElement.dataset.key;
  part.replaceChildren(...next.childNodes);
  if (key) [...part.querySelectorAll("[data-key]")].find((node) => node.dataset.key === key)?.focus();
}

let noticeTimer;

export function notice(message, tone) {
  Object.assign(byId("notice"), { textContent: message, className: tone });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (byId("notice").textContent = ""), tone === "bad" ? 20000 : 5000);
}

const busy = new Set();

// action is a button whose work may fail, and says what it did. The key names the work
// and all that it is about, as show keeps a button that looks the same.
export function action(key, label, work, kind = "") {
  async function click() {
    if (busy.has(key)) return;
    busy.add(key);
    try {
      const done = await work();
      if (done) notice(done, "good");
    } catch (error) {
      notice(error.message, "bad");
    }
    busy.delete(key);
  }
  return el("button", { "data-key": key, class: kind, click }, label);
}
