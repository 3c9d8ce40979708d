"""The `filter`, `orbit` and `score` tasks, through the real sky and through its scrambled copy."""
