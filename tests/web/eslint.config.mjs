// tests/run.sh installs what this imports, and runs it beside those packages.
import js from "@eslint/js";
import globals from "globals";

export default [js.configs.recommended, { languageOptions: { globals: globals.browser } }];
