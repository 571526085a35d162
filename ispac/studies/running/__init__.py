"""Long runs in shards, on local processes or on Dask."""
