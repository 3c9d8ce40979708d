"""`sf-dask fetch`: Gaia's stars from a TAP service, as Parquet that `run` reads."""
