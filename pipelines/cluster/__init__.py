"""The same steps on Dask. Workers derive and sum over shards of persons; one process stores and publishes."""
