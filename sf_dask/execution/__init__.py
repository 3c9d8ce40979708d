"""Running jobs on Dask workers, and showing their progress. It knows no astronomy."""
