// Hands the user a file.

import { h } from "./dom.js";

/** The browser needs a moment to read it. */
const KEPT_MS = 60_000;

/** @type {(name: string, text: string) => void} */
export function saveFile(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEPT_MS);
}

/** Text that a spreadsheet would take for a formula gets a ' before it, as in SQL's CSV. @param {string} text */
export function csvText(text) {
  const safe = /^[\t\r\n]|^\s*[=+\-@＝＋－＠]/.test(text) ? `'${text}` : text;
  return /^$|[,";\t\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}
