"""The final check, which decides the answer of a run. docs/answers.md describes its rules."""
