"""All-sky STREAMFINDER on Dask."""
