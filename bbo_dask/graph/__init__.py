"""The dask tasks and reductions, and the clients that run them."""
