"""The stages that write the Zarr arrays. Each chunk has one writer: two would silently lose data."""
