"""`python -m sf_dask`."""

from sf_dask.cli import main

if __name__ == "__main__":
    main()
