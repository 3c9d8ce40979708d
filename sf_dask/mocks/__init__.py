"""Mock Gaia catalogues: a smooth Galaxy, and streams to hide in it."""
