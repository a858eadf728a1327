// Calls the console, and shows what goes wrong.

import { h, update } from "./dom.js";
import { notice } from "./parts.js";
import { mayDevelop, token as keptToken } from "./session.js";
import { now, setClock, time } from "./time.js";

const TIMEOUT_MS = 45_000;

/** What is shown counts as stale once a refresh has taken this long. */
const STALE_AFTER_MS = 8000;

/** An answer that is an error. The status is zero if there was no answer. */
export class Failure extends Error {
  /** @param {number} status @param {string} cause @param {Place | null} place In a query. */
  constructor(status, cause, place = null) {
    super(cause);
    this.status = status;
    this.place = place;
  }
}

/**
 * @param {string} path Relative, so that a proxy may serve the console under any prefix.
 * @param {{signal?: AbortSignal, method?: string, body?: unknown, timeoutMs?: number, parse?: (text: string) => unknown, token?: string | null}} request
 * @returns {Promise<any>}
 */
export async function call(path, request) {
  const { signal, method, body, timeoutMs = TIMEOUT_MS, token = keptToken() } = request;
  const signals = [AbortSignal.timeout(timeoutMs), ...(signal ? [signal] : [])];
  const headers = {
    "content-type": "application/json",
    ...(token && { authorization: `Bearer ${token}` }),
  };
  let response, text;
  try {
    response = await fetch(path, {
      method,
      headers,
      body: JSON.stringify(body),
      signal: AbortSignal.any(signals),
    });
    setClock(response.headers.get("date"));
    text = await response.text();
  } catch {
    signal?.throwIfAborted();
    throw new Failure(0, response ? "The answer broke off." : "The console does not answer.");
  }
  if (response.ok) return request.parse ? request.parse(text) : JSON.parse(text || "null");
  if (response.status === 401 && !request.token) dispatchEvent(new Event("signedout"));
  const isOurs = response.headers.get("content-type") === headers["content-type"];
  if (!isOurs) throw new Failure(response.status, `The answer was ${response.status}.`);
  const { error, place } = JSON.parse(text);
  throw new Failure(response.status, error, place);
}

/** @type {(error: unknown) => HTMLElement} */
export function explain(error) {
  const [first, ...rest] = (error instanceof Error ? error.message : String(error)).split("\n");
  /** @type {Record<number, string>} */
  const advice = {
    0: "Check that it still runs, or start it with `epochring up`.",
    503: "`epochring cluster status` shows what is down.",
  };
  const next = error instanceof Failure && advice[error.status];
  const detail = rest.length > 0 && h("pre", { class: "marked" }, rest.join("\n"));
  return notice(
    "bad",
    withCode(first.charAt(0).toUpperCase() + first.slice(1)),
    detail,
    next && h("p", {}, withCode(next)),
  );
}

/** Sets what stands between backticks as code. @param {string} text */
const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? h("code", {}, part) : part));

/** Where errors are shown, and read out. */
export const errorBox = () => h("div", { role: "alert" });

/** @type {(ms: number) => Promise<void>} */
export const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

/**
 * Refreshes until the page is left, and not while its tab is hidden. While that fails or hangs,
 * what was shown beside its errors is marked as stale.
 * @param {AbortSignal} signal
 * @param {() => Promise<number>} refresh Gives the milliseconds until the next.
 * @returns {HTMLElement} Its errors.
 */
export function poll(signal, refresh) {
  const errors = h("div", { role: "alert", class: "stack" });
  /** @type {number | null} */
  let refreshed = null;
  /** @param {Child} cause */
  function markStale(cause) {
    if (signal.aborted) return;
    const age = refreshed && notice("warn", `Stale: what is shown is from ${time(refreshed)}`);
    update(errors, cause, age);
    errors.parentElement?.classList.add("stale");
    for (const claim of errors.parentElement?.querySelectorAll("[data-stale]") ?? []) {
      claim.classList.replace("good", "muted");
      claim.textContent = claim.getAttribute("data-stale");
    }
  }
  void (async () => {
    while (!signal.aborted) {
      let pause = 2000;
      const overdue = setTimeout(
        () => markStale(notice("warn", "The console is slow to answer")),
        STALE_AFTER_MS,
      );
      try {
        pause = await refresh();
        refreshed = now();
        update(errors);
        errors.parentElement?.classList.remove("stale");
      } catch (error) {
        markStale(explain(error));
      }
      clearTimeout(overdue);
      await sleep(pause);
      if (document.hidden) markStale(null);
      while (document.hidden && !signal.aborted) await sleep(300);
    }
  })();
  return errors;
}

/**
 * A handler that does one thing at a time, and shows why it failed.
 * @param {HTMLElement} errors
 * @param {() => Promise<unknown>} work
 * @returns {(event: Event) => Promise<void>}
 */
export function attempt(errors, work) {
  let isRunning = false;
  return async (event) => {
    event.preventDefault();
    if (isRunning) return;
    isRunning = true;
    try {
      await work();
      update(errors);
    } catch (error) {
      update(errors, explain(error));
    }
    isRunning = false;
  };
}

/**
 * A button that asks first, for those who may press it.
 * @param {string} path
 * @param {string} question
 * @param {HTMLElement} errors
 * @param {() => void} removed
 */
export function removeButton(path, question, errors, removed) {
  const onclick = attempt(errors, async () => {
    if (!confirm(question)) return;
    await call(path, { method: "DELETE" });
    removed();
  });
  return mayDevelop() && h("button", { type: "button", class: "danger", onclick }, "Remove");
}
