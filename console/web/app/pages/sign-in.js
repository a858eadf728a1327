// Asks for a token, on a console that needs one.

import { Failure, attempt, call, errorBox } from "../api.js";
import { h } from "../dom.js";
import { card, field, heading } from "../parts.js";
import { keepToken } from "../session.js";

/** @param {() => Promise<void>} signedIn */
export function signIn(signedIn) {
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const stays = h("input", { type: "checkbox" });
  const errors = errorBox();
  const onsubmit = attempt(errors, async () => {
    const shown = token.value.trim();
    if (!/^[!-~]+$/.test(shown)) throw new Failure(401, "A token is one word of ASCII.");
    await call("page/caller", { token: shown });
    keepToken(shown, stays.checked);
    await signedIn();
  });
  const form = h(
    "form",
    { class: "sign-in", onsubmit },
    field("Token", token),
    h("label", {}, stays, " Stay signed in after this tab is closed"),
    errors,
    h("button", { class: "primary" }, "Sign in"),
  );
  requestAnimationFrame(() => token.focus());
  return [
    heading("Sign in", "Use a token with the role read, develop or admin."),
    card(null, form),
  ];
}
