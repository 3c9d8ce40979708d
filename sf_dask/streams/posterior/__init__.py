"""A stream's posterior over its orbit, profile and population, and what the catalogue says of it."""
