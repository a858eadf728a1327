// Reads an event's JSON as text, so that no number loses a digit and no field its place.

import { h } from "./dom.js";

const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*":?|[[{][\]}]?|[\]},]|[^"[\]{},\s]+/g;

/** @typedef {{path: string, json: string, marks: [number, number][]}} Scalar */

/** @type {Reviver} */
function keepDigits(_, value, context) {
  const isRounded = typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return isRounded && context?.source && JSON.rawJSON ? JSON.rawJSON(context.source) : value;
}

/** Keeps the digits of a number that a float would round. @param {string} text */
export const parseExactly = (text) => JSON.parse(text, keepDigits);

/** @param {string} token */
const isScalar = (token) => !/^[[\]{},]/.test(token) && !token.endsWith(":");

/**
 * Each scalar of a row, under the name that a search gives its field.
 * @param {Row} row
 * @returns {Scalar[]}
 */
export function scalarsOf({ json, marks }) {
  /** The key at each depth. An array has none. @type {(string | null)[]} */
  const keys = [];
  /** @type {Scalar[]} */
  const scalars = [];
  for (const token of json.match(TOKENS) ?? []) {
    if (token === "{" || token === "[") keys.push(null);
    else if (token === "}" || token === "]") keys.pop();
    else if (token.endsWith(":")) keys[keys.length - 1] = JSON.parse(token.slice(0, -1));
    else if (isScalar(token)) {
      const path = [
        ...(json.startsWith("{") ? [] : ["value"]),
        ...keys.filter((key) => key !== null),
      ];
      scalars.push({ path: path.join("."), json: token, marks: [] });
    }
  }
  marks.forEach(([at, start, end]) => scalars[at]?.marks.push([start, end]));
  return scalars;
}

/** A scalar without its quotes and escapes. @param {string} json @returns {string} */
export const plainText = (json) => (json.startsWith('"') ? JSON.parse(json) : json);

/**
 * A scalar with its hits marked.
 * @param {Scalar} scalar
 * @param {number} [charsMax] A longer text is cut down to the part around its first hit.
 */
export function marked({ json, marks }, charsMax = Infinity) {
  const quote = json.startsWith('"') ? '"' : "";
  const kind = { class: quote ? "json-text" : "json-word" };
  if (marks.length === 0 && json.length <= charsMax) return h("span", kind, json);
  const chars = [...plainText(json)];
  const hidesHit = charsMax < Infinity && marks[0]?.[1] > charsMax / 4;
  let at = hidesHit ? Math.max(0, marks[0][0] - charsMax / 10) : 0;
  const end = Math.min(chars.length, at + charsMax);
  /** @type {Child[]} */
  const pieces = [quote, at > 0 && "…"];
  /** @param {number} until */
  const upTo = (until) => {
    const text = chars.slice(at, (at = Math.max(at, Math.min(until, end)))).join("");
    return quote ? JSON.stringify(text).slice(1, -1) : text;
  };
  for (const [start, stop] of marks) {
    const [before, hit] = [upTo(start), upTo(stop)];
    pieces.push(before, hit && h("mark", {}, hit));
  }
  return h("span", kind, pieces, upTo(end), end < chars.length && "…", quote);
}

/** The whole of a row, with a line for each member. @type {(json: string, scalars: Scalar[]) => Child[]} */
export function indented(json, scalars) {
  let [depth, next] = [0, 0];
  const lineBreak = () => `\n${"  ".repeat(depth)}`;
  return (json.match(TOKENS) ?? []).map((token) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if (token === "{" || token === "[" || token === ",") return token + lineBreak();
    if (token === "}" || token === "]") return lineBreak() + token;
    if (token.endsWith(":")) return h("span", { class: "json-key" }, `${token} `);
    return isScalar(token) ? marked(scalars[next++]) : token;
  });
}
