import js from "@eslint/js";
import globals from "globals";

const MARKUP = "/^(innerHTML|outerHTML|insertAdjacentHTML|srcdoc|write)$/";

export default [
  { ignores: ["web/vendor"] },
  js.configs.recommended,
  {
    files: ["web/app/**"],
    languageOptions: { globals: { ...globals.browser, uPlot: "readonly" } },
    rules: {
      eqeqeq: ["error", "always", { null: "ignore" }],
      "no-restricted-syntax": [
        "error",
        {
          selector: `MemberExpression[property.name=${MARKUP}]`,
          message: "Events hold users' text. Build elements with h().",
        },
      ],
    },
  },
  {
    files: ["browser-tests/**", "tests/riak-clients/**"],
    languageOptions: { globals: { ...globals.node, ...globals.browser } },
  },
];
