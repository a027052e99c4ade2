import js from "@eslint/js";

export default [
  { ignores: ["target", "devnet", "dist"] },
  js.configs.recommended,
  // tsc knows each file's globals, and reports undefined names.
  { rules: { "no-undef": "off", eqeqeq: "error", "prefer-const": "error", "no-var": "error" } },
  {
    // Chain data is text. These are the ways by which it could become markup or code.
    files: ["rpc/src/explorer/**"],
    rules: {
      "no-eval": "error",
      "no-new-func": "error",
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML", "srcdoc", "write"].map((property) => ({
          property,
        })),
      ],
    },
  },
];
