"""`python -m bbo_dask` is the `bbo-dask` command."""

from bbo_dask.cli import main

if __name__ == "__main__":
    main()
