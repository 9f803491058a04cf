// Talking to the daemon, and formatting its replies. Names are bytes, and come as base64.

export async function call(name, request) {
  let response;
  try {
    response = await fetch(`call/${name}`, { method: "POST", body: JSON.stringify(request), referrerPolicy: "same-origin" });
  } catch {
    throw new Error("`ficus ui` has ended. Run it again, and open the address that it prints.");
  }
  if (!response.ok) throw new Error(escapeText((await response.text()).trim()));
  return response.json();
}

export const everywhere = { implied: true };

// escapeText quotes the characters that could hide or reorder the text around it.
export const escapeText = (text) => text.replace(/[\0-\b\n-\x1f\x7f-\x9f\p{Bidi_Control}\u2028\u2029]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function name(base64) {
  const bytes = atob(base64);
  try {
    return escapeText(utf8.decode(Uint8Array.from(bytes, (c) => c.charCodeAt(0))));
  } catch {
    return escapeText(bytes.replace(/[\x80-\xff]/g, (c) => `\\x${c.charCodeAt(0).toString(16)}`));
  }
}

export const encode = (text) => btoa(Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join(""));
export const fullPath = ({ mount, path }) => btoa(`${atob(mount)}/${atob(path)}`);

export const number = (n) => Number(n).toLocaleString("en");
export const counted = (n, noun) => `${number(n)} ${noun}${Number(n) === 1 ? "" : "s"}`;
export const moment = (nanoseconds) => new Date(Number(nanoseconds) / 1e6).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, Number(bytes))) / 10));
  const value = Number(bytes) / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
