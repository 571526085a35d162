"""``direct``: descent over the phases. Each module begins with its own formulas."""
