"""The Zarr store and its checkpoints: their files, layout and history. It does not use Dask."""
