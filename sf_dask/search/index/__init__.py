"""The index of entries, and the queries that find an orbit's neighbours in it."""
