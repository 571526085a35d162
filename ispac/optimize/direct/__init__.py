"""``direct``: descent over the phases. docs/derivation.md derives its formulas."""
