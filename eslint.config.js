import js from "@eslint/js";
import globals from "globals";

export default [
  {
    files: ["service/mlenkf_service/page/**/*.js"],
    languageOptions: { globals: { ...globals.browser, Plotly: "readonly", SwaggerUIBundle: "readonly" } },
    rules: {
      ...js.configs.recommended.rules,
      eqeqeq: ["error", "smart"],
      "no-shadow": "error",
      "no-var": "error",
      "prefer-const": "error",
      // Users' text stays text: nothing may parse it as code or as HTML.
      "no-eval": "error",
      "no-implied-eval": "error",
      "no-new-func": "error",
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property, message: "Use textContent." })),
      ],
    },
  },
];
