// The overview: for each volume its replicas, transfers, risks, space and collection.

import { action, byId, el, quiet, show, svg, table } from "./dom.js";
import { call, counted, moment, name, number, size } from "./daemon.js";

// maxDrawn is how many peers the picture has room for. The table has them all.
const maxDrawn = 12;

// risks has the last list of files at risk that was asked for, by volume.
const risks = new Map();

function tone(peer) {
  if (!peer.connected) return "quiet";
  if (peer.lastError) return "bad";
  return Number(peer.lag) + Number(peer.missing) > 0 || peer.receiving ? "warn" : "good";
}

function replica(x, y, label, kind, hollow, link) {
  const short = [...label].length > 16 ? `${[...label].slice(0, 15).join("")}…` : label;
  return svg("g", { class: `${kind} ${hollow ? "hollow" : ""}` },
    link && svg("line", { x1: 0, y1: 0, x2: x, y2: y }), svg("circle", { cx: x, cy: y, r: link ? 12 : 16 }), svg("text", { x, y: y < -1 ? y - 20 : y + 33 }, short));
}

function picture(node, volume) {
  const peers = volume.peers.slice(0, maxDrawn);
  const half = peers.length > 2 ? 125 : 50;
  const connected = volume.peers.filter((peer) => peer.connected).length;
  return svg("svg", { class: "replicas", viewBox: `-210 ${-half} 420 ${2 * half + 10}`, role: "img", "aria-label": `${node} is connected to ${connected} of ${counted(volume.peers.length, "peer")}` },
    peers.map((peer, i) => {
      const angle = (2 * Math.PI * i) / peers.length;
      return replica(150 * Math.cos(angle), 88 * Math.sin(angle), name(peer.name), tone(peer), peer.onDemand, true);
    }),
    replica(0, 0, node, "", volume.onDemand, false));
}

function link(peer) {
  if (peer.connected) return peer.lastError ? `connected, but ${name(peer.lastError)}` : "connected";
  return Number(peer.lastContact) ? `last seen ${moment(peer.lastContact)}` : "never in contact";
}

function transfer(peer) {
  const got = peer.receiving;
  if (got) {
    const total = Math.max(Number(got.totalBytes), Number(got.bytes));
    return [`receiving ${total ? `${size(got.bytes)} of ${size(total)}` : counted(got.objects, "item")}`,
      el("progress", total ? { value: got.bytes, max: total, "aria-label": "Received" } : { "aria-label": "Receiving" })];
  }
  if (Number(peer.lag)) return `${peer.connected ? "sending" : "lacks"} ${counted(peer.lag, "update")}`;
  if (Number(peer.missing)) return `awaits the bytes of ${counted(peer.missing, "file")}`;
  return peer.onDemand ? "has every name" : "has everything";
}

const fact = (title, ...children) => el("div", {}, el("h3", {}, title), children);
const line = (when, kind, text) => when && el("p", { class: kind }, text);

function safety(volume) {
  const [unsent, tooFew, late, locals] = [volume.unsent, volume.tooFew, volume.late, volume.locals].map(Number);
  const atRisk = unsent + tooFew > 0;
  if (!atRisk) risks.delete(volume.id);
  async function list() {
    const { checks } = await call("risks", { path: volume.mount });
    risks.set(volume.id, checks[0].risks.named);
    return `Checked ${counted(checks[0].risks.files.files, "file")}.`;
  }
  return fact("Not yet safe elsewhere",
    line(!volume.peers.length, "warn", "This is the only copy. `ficus invite` adds a machine."),
    line(!atRisk && volume.peers.length, "good", "Nothing"),
    line(unsent, "warn", `${counted(unsent, "change")} on no other full replica`),
    line(tooFew, "warn", `${counted(tooFew, "file")} with too few copies`),
    line(late, "bad", `${counted(late, "file")} late`),
    line(volume.unmet.length, "warn", `${number(volume.unmet.length)} of the policies cannot be met`),
    line(locals, "quiet", `${counted(locals, "item")} local by policy`),
    atRisk && volume.mount && action(`risks ${volume.id}`, "Which files?", list, "link"),
    risks.get(volume.id)?.map((file) => quiet(name(file.path))));
}

function collection(volume) {
  const absent = volume.peers.filter((peer) => peer.awaited && !peer.connected).map((peer) => name(peer.name));
  async function collect() {
    const [done] = (await call("collect", { target: { path: volume.mount } })).volumes;
    return `Collected ${counted(done.collected, "name")}, and freed ${size(done.freed)}.`;
  }
  return fact("Collection",
    el("p", {}, Number(volume.tombstones) ? `${counted(volume.tombstones, "deleted name")} kept` : "No deleted name is kept"),
    line(Number(volume.tombstones) && absent.length, "warn", `Waiting for ${absent.join(", ")}: connect or retire`),
    volume.mount && action(`collect ${volume.id}`, "Collect now", collect, "link"));
}

function card(node, volume) {
  const sync = () => call("sync", { target: { path: volume.mount } }).then(() => "In sync.");
  return el("article", { class: "card" },
    el("div", { class: "row" }, el("h2", {}, name(volume.mount) || `Volume ${volume.id}`), volume.mount && volume.peers.length > 0 && action(`sync ${volume.id}`, "Sync now", sync)),
    line(volume.problem, "bad", name(volume.problem)),
    line(volume.retired, "bad", "This node was retired. Join again with a new token to keep its work."),
    line(!volume.mounted, "quiet", "Not mounted"),
    el("div", { class: "panes even" },
      el("div", {}, picture(node, volume), quiet("A solid line is a live link from this machine. A hollow replica stores files on demand.")),
      volume.peers.length > 0 && table(["Peer", "Link", "Transfer"], volume.peers.map((peer) => [name(peer.name), el("span", { class: tone(peer) }, link(peer)), transfer(peer)]))),
    el("div", { class: "facts" },
      safety(volume),
      fact("Conflicts", Number(volume.conflicts) ? el("a", { href: "#conflicts", class: "warn", "data-key": `conflicts ${volume.id}` }, `${number(volume.conflicts)} to resolve`) : line(true, "good", "None"),
        volume.strict.map((folder) => line(true, folder.inView ? "quiet" : "warn", `${name(folder.path)} is strict${folder.inView ? "" : ", and has no majority"}`))),
      fact("Space", el("p", {}, `${size(volume.stored)} stored, ${size(volume.free)} free`),
        line(volume.onDemand, "quiet", `${size(volume.cached)} cached, of ${size(volume.quota)}`), line(Number(volume.missing), "quiet", `${counted(volume.missing, "file")} still to come`),
        line(volume.noRoom?.length, "warn", `no room for ${counted(volume.noRoom?.length ?? 0, "file")}`)),
      collection(volume)));
}

export function showOverview(status) {
  show(byId("overview-page"), status.volumes.map((volume) => card(status.node, volume)),
    !status.volumes.length && el("p", { class: "empty" }, "No volumes yet. `ficus init DIR` makes one."));
}
