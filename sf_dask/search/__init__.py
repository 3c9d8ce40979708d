"""The search itself: plain arrays in and out, no Dask."""
