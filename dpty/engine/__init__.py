"""Runs a solver over partitions of the data, round by round, as Dask graphs. Knows no physics."""
