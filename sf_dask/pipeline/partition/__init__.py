"""How the sky and the SSP grid are cut into tiles, windows, batches and families."""
