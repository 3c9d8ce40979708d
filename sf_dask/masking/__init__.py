"""Star clusters and dwarf galaxies, listed or found, whose stars are left out of the search."""
