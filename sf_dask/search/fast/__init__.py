"""The `fast` search, which votes on a coarse grid of orbits and refines its peaks."""
