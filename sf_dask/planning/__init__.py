"""`sf-dask plan`: what a run would cost, measured on a sample of its input."""
