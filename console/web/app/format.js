// Numbers and lengths of time for people.

const WHOLE = new Intl.NumberFormat("en");
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const EXACT = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });

/** @param {number} count */
export const whole = (count) => WHOLE.format(Math.round(count));

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} value */
export const short = (value) => (isExtreme(value) ? value.toExponential(1) : SHORT.format(value));

/** @param {number | null | undefined} value */
export function number(value) {
  if (value == null) return "–";
  if (isExtreme(value)) return value.toExponential(3);
  return Math.abs(value) >= 1000 ? whole(value) : EXACT.format(value);
}

/** @param {number} value */
const isExtreme = (value) => Math.abs(value) >= 1e15 || (value !== 0 && Math.abs(value) < 1e-4);

/** @param {number} perSecond */
export const rate = (perSecond) =>
  `${short(perSecond < 10 ? Math.round(perSecond * 10) / 10 : Math.round(perSecond))}/s`;

/** @param {number} share */
export const percent = (share) => `${(100 * share).toFixed(share > 0 && share < 0.095 ? 1 : 0)}%`;

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, count)) / 3));
  return `${Number((count / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @type {[number, string][]} */
const UNITS = [
  [86_400, "d"],
  [3600, "h"],
  [60, "m"],
  [1, "s"],
];

/** Exactly, as commands take it. @param {number} seconds */
export function length(seconds) {
  const [unit, letter] = UNITS.find(([unit]) => seconds > 0 && seconds % unit === 0) ?? [1, "s"];
  return `${seconds / unit}${letter}`;
}

/** The seconds in a text such as `90s` or `1h30m`. @param {string} text */
export function parseLength(text) {
  const parts = [...text.matchAll(/(\d+)\s*([dhms])/g)];
  return parts.reduce(
    (sum, [, count, letter]) =>
      sum + Number(count) * (UNITS.find((unit) => unit[1] === letter)?.[0] ?? 0),
    0,
  );
}

/** Roughly. @param {number} seconds */
export function span(seconds) {
  const [unit, letter] = UNITS.find(([unit]) => seconds >= 2 * unit) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / unit))}${letter}`;
}

/** @param {Tally} tally */
export const total = (tally) => Object.values(tally).reduce((sum, count) => sum + count, 0);

/** @param {Tally} tally */
export const reasons = (tally) =>
  Object.entries(tally)
    .map(([reason, count]) => `${whole(count)} ${reason.replaceAll("_", " ")}`)
    .join(", ");
