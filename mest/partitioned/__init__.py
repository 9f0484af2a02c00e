"""Models of Dask DataFrames: the same sums, added up over partitions."""
