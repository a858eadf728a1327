// The token that this browser shows. It is in no cookie, which other ports of the host would get too.

const KEY = "token";

/** @returns {string | null} */
export const token = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

/** @param {string} value @param {boolean} outlastsTheTab */
export function keepToken(value, outlastsTheTab) {
  forgetToken();
  (outlastsTheTab ? localStorage : sessionStorage).setItem(KEY, value);
}

export function forgetToken() {
  sessionStorage.removeItem(KEY);
  localStorage.removeItem(KEY);
}

let isDeveloper = false;

/** Whether the token may change substreams, graphs and alerts. */
export const mayDevelop = () => isDeveloper;

/** @param {boolean} may */
export const setMayDevelop = (may) => void (isDeveloper = may);
