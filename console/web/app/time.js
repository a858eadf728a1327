// The cluster's clock, and the one zone in which times are shown and read.

const DAY_SECONDS = 86_400;

/** What the console's clock was when this page's own monotonic one was zero. */
let origin = Date.now() / 1000 - performance.now() / 1000;

/** The browser's clock may be hours off, and a lag that rested on it would be too. */
export const now = () => origin + performance.now() / 1000;

/** @param {string | null} date The `Date` header of an answer, which counts whole seconds. */
export function setClock(date) {
  const second = Date.parse(date ?? "") / 1000 + 0.5;
  if (Math.abs(second - now()) > 1) origin = second - performance.now() / 1000;
}

/** @param {string} timeZone */
const formatIn = (timeZone) =>
  new Intl.DateTimeFormat("sv", { timeZone, dateStyle: "short", timeStyle: "medium" });

export const BROWSER_ZONE = new Intl.DateTimeFormat().resolvedOptions().timeZone ?? "UTC";
let [current, format] = [BROWSER_ZONE, formatIn(BROWSER_ZONE)];

/** Its name, as in `Europe/Paris`. */
export const zone = () => current;

/** Says whether there is such a zone. @param {string} name */
export function setZone(name) {
  try {
    [current, format] = [name, formatIn(name)];
    return true;
  } catch {
    return false;
  }
}

/** As in `2024-03-31 14:05:09`. @param {number} second */
export const dateAndTime = (second) => format.format(second * 1000);

/** The same without the date if that is today. @param {number} second */
export function time(second) {
  const text = dateAndTime(second);
  return text.slice(0, 10) === dateAndTime(now()).slice(0, 10) ? text.slice(11) : text;
}

/**
 * The second of a date and a time in the zone. Of an hour that occurs twice, it is the first.
 * @param {string} text
 */
export function secondOf(text) {
  const parts = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d)?)?$/.exec(text);
  if (!parts)
    throw new Error(`“${text}” is not a time such as 2024-03-31 14:05, or an age such as 1h.`);
  const written = `${parts[1]} ${parts[2] ?? "00:00"}${parts[3] ?? ":00"}`;
  /** @param {string} wallClock */
  const inUtc = (wallClock) => Date.parse(`${wallClock.replace(" ", "T")}Z`) / 1000;
  const guess = inUtc(written);
  // The zone's offset is that of the day before or that of the day after.
  const near = Number.isNaN(guess) ? [] : [guess - DAY_SECONDS, guess + DAY_SECONDS];
  const seconds = near.map((second) => guess - (inUtc(dateAndTime(second)) - second));
  const second = seconds.find((second) => !Number.isNaN(second) && dateAndTime(second) === written);
  if (second === undefined) throw new Error(`There is no such time as ${written} in ${current}.`);
  return second;
}
